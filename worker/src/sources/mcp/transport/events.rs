//! Reads server-sent events from the body of a response.

use std::collections::VecDeque;

use hyper::body::Incoming;
use mcpq_http_client::next_chunk;
use mcpq_protocol::sse::{Decoder, Event};

use crate::outbound::SourceError;

/// The events of one HTTP body.
pub(super) struct Events {
    pub(super) body: Incoming,
    decoder: Decoder,
    ready: VecDeque<Event>,
}

/// Why a body has no more events.
pub(super) enum StreamEnd {
    Closed,
    Failed(SourceError),
    TooLarge,
}

impl Events {
    pub(super) fn new(body: Incoming, limit: usize) -> Self {
        Self { body, decoder: Decoder::new(limit), ready: VecDeque::new() }
    }

    pub(super) async fn next(&mut self) -> Result<Event, StreamEnd> {
        loop {
            if let Some(event) = self.ready.pop_front() {
                return Ok(event);
            }
            let chunk = next_chunk(&mut self.body).await.map_err(|error| StreamEnd::Failed(error.into()))?;
            // A last event may lack its blank line.
            let bytes: &[u8] = chunk.as_deref().unwrap_or(b"\n\n");
            self.decoder.feed(bytes, &mut self.ready).map_err(|_| StreamEnd::TooLarge)?;
            if chunk.is_none() && self.ready.is_empty() {
                return Err(StreamEnd::Closed);
            }
        }
    }
}

impl std::fmt::Display for StreamEnd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Closed => f.write_str("the server closed its event stream"),
            Self::Failed(error) => error.fmt(f),
            Self::TooLarge => f.write_str("the server sent an event larger than max_result"),
        }
    }
}
