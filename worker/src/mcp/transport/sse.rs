//! The HTTP+SSE transport of 2024-11-05: one event stream in, and POSTs out.

use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::ACCEPT;
use http::{Method, StatusCode};
use hyper::body::Incoming;
use mcpq_protocol::sse::{Decoder, Event};
use parking_lot::Mutex;

use super::endpoint::{EVENT_STREAM, Endpoint, is_event_stream, rejection};
use super::{Outgoing, Transport};
use crate::http::{next_piece, read_body};
use crate::instance::{Broken, Stage};
use crate::mcp::link::Link;

/// The events of one HTTP body.
pub(super) struct Events {
    pub(super) body: Incoming,
    decoder: Decoder,
    ready: VecDeque<Event>,
}

pub(super) enum StreamEnd {
    Closed,
    Cut(Broken),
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
            let piece = next_piece(&mut self.body).await.map_err(StreamEnd::Cut)?;
            // A last event may lack its blank line.
            self.decoder
                .feed(piece.as_deref().unwrap_or(b"\n\n"), &mut self.ready)
                .map_err(|_| StreamEnd::TooLarge)?;
            if piece.is_none() && self.ready.is_empty() {
                return Err(StreamEnd::Closed);
            }
        }
    }
}

impl std::fmt::Display for StreamEnd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Closed => f.write_str("the server closed its event stream"),
            Self::Cut(broken) => broken.fmt(f),
            Self::TooLarge => f.write_str("the server sent an event larger than max_result"),
        }
    }
}

pub(in crate::mcp) struct Sse {
    endpoint: Endpoint,
    unattached: Mutex<Option<Events>>,
}

impl Sse {
    pub(in crate::mcp) async fn connect(endpoint: Endpoint, limit: usize) -> Result<Self, Broken> {
        let response = endpoint
            .send(Method::GET, Bytes::new(), |headers| drop(headers.insert(ACCEPT, EVENT_STREAM)))
            .await?;
        if !response.status().is_success() || !is_event_stream(&response) {
            return Err(rejection(response.status()));
        }
        let mut events = Events::new(response.into_body(), limit);
        loop {
            let event = events.next().await.map_err(|end| Broken::new(Stage::Refused, end))?;
            if event.name == "endpoint" {
                endpoint.move_to(String::from_utf8_lossy(&event.data).trim())?;
                return Ok(Self { endpoint, unattached: Mutex::new(Some(events)) });
            }
        }
    }
}

#[async_trait]
impl Transport for Sse {
    fn attach(&self, link: &Arc<Link>) {
        let (Some(mut events), weak) = (self.unattached.lock().take(), Arc::downgrade(link)) else { return };
        link.spawn(async move {
            while let (event, Some(link)) = (events.next().await, weak.upgrade()) {
                match event {
                    Ok(event) => drop(event.is_message() && link.receive(&event.data, None)),
                    Err(end) => return link.fail(end),
                }
            }
        });
    }

    async fn send(&self, message: Outgoing<'_>, link: &Arc<Link>) -> Result<(), Broken> {
        let response = self.endpoint.send(Method::POST, message.line.into(), |_| {}).await?;
        let status = response.status();
        // Read, so that the connection can be used again.
        let _ = read_body(response.into_body(), 4096).await;
        if status == StatusCode::NOT_FOUND {
            link.fail("the server has forgotten the session");
            return Err(Broken::new(Stage::Unsent, rejection(status)));
        }
        if status.is_success() { Ok(()) } else { Err(rejection(status)) }
    }
}
