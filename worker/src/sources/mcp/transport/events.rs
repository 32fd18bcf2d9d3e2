//! Reads messages from the body of a response as they arrive: server-sent events, or JSON values.

use std::collections::VecDeque;

use bytes::Bytes;
use mcpq_bus::move_if_huge;
use mcpq_http_client::{Body, next_chunk};
use mcpq_protocol::ValueSplitter;
use mcpq_protocol::sse::{Decoder, Event};

use crate::outbound::{Intake, ResultLimits, SourceError};

const MAX_COMMENT: usize = 256;

/// The events of one HTTP body. Servers mislabel bodies, so its first byte decides how it is read.
pub(super) struct Events {
    /// `None` once it has ended.
    pub(super) body: Option<Body>,
    framing: Option<Framing>,
    limit: usize,
    intake: Intake,
    ready: VecDeque<Event>,
}

enum Framing {
    Sse(Decoder),
    Json(ValueSplitter),
}

/// Why a body has no more events.
pub(super) enum StreamEnd {
    Closed,
    Failed(SourceError),
    TooLarge,
}

impl Events {
    pub(super) fn new(body: Body, limits: &ResultLimits) -> Self {
        Self {
            body: Some(body),
            framing: None,
            limit: limits.max,
            intake: limits.intake(),
            ready: VecDeque::new(),
        }
    }

    pub(super) async fn next(&mut self) -> Result<Event, StreamEnd> {
        loop {
            move_if_huge(self.ready.front().map_or(0, |event| event.data.len())).await;
            if let Some(event) = self.ready.pop_front() {
                self.intake.clear();
                return Ok(event);
            }
            let body = self.body.as_mut().ok_or(StreamEnd::Closed)?;
            match next_chunk(body).await.map_err(|error| StreamEnd::Failed(error.into()))? {
                Some(chunk) => {
                    // The comments that keep a stream alive come in small pieces, and add up to nothing.
                    if !chunk.ends_with(b"\n") || chunk.len() > MAX_COMMENT {
                        self.intake.grow(chunk.len()).await;
                    }
                    self.feed(&chunk)?;
                }
                None => self.finish()?,
            }
        }
    }

    fn feed(&mut self, chunk: &Bytes) -> Result<(), StreamEnd> {
        let mut chunk = &chunk[..];
        if self.framing.is_none() {
            // Spaces and a byte order mark say nothing.
            let Some(start) = chunk.iter().position(u8::is_ascii_graphic) else { return Ok(()) };
            chunk = &chunk[start..];
            self.framing = Some(match chunk[0] {
                b'{' | b'[' => Framing::Json(ValueSplitter::default()),
                _ => Framing::Sse(Decoder::new(self.limit)),
            });
        }
        match &mut self.framing {
            Some(Framing::Sse(decoder)) => {
                decoder.feed(chunk, &mut self.ready).map_err(|_| StreamEnd::TooLarge)
            }
            Some(Framing::Json(splitter)) => {
                let values = splitter.feed(chunk);
                let longest = values.iter().map(Vec::len).max().unwrap_or(0);
                if longest.max(splitter.unfinished_len()) > self.limit {
                    return Err(StreamEnd::TooLarge);
                }
                self.ready.extend(values.into_iter().map(event_of));
                Ok(())
            }
            None => Ok(()),
        }
    }

    fn finish(&mut self) -> Result<(), StreamEnd> {
        self.body = None;
        if let Some(Framing::Json(splitter)) = &mut self.framing {
            self.ready.extend(splitter.finish().map(event_of));
            return Ok(());
        }
        // A last event may lack its blank line.
        self.feed(&Bytes::from_static(b"\n\n"))
    }
}

fn event_of(data: Vec<u8>) -> Event {
    Event { data, ..Event::default() }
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
