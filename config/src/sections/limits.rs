//! The `limits` section: the bounds past which mcpq refuses.

use std::time::Duration;

use crate::read::{Field, Section};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_body: usize,
    /// One message from a server.
    pub max_result: usize,
    pub max_depth: usize,
    pub max_batch: usize,
    /// Also ends idle connections, so it is longer than the 60 s for which balancers keep theirs.
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    /// How long a client may take no byte of a response that waits for it.
    pub write_timeout: Duration,
    /// The bytes of large calls that one process holds, and as many again of large results. `None` goes by the memory that it may use.
    pub max_bytes_in_flight: Option<usize>,
    /// Across the cluster.
    pub max_sessions: usize,
    /// Long-lived streams, on one gateway.
    pub max_streams: usize,
    /// In flight, on one gateway.
    pub max_calls_per_caller: usize,
    /// Resources that one session or stream may subscribe to.
    pub max_subscriptions: usize,
    /// New sessions in a second from one address, on one gateway.
    pub max_session_rate: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_body: 32 << 20,
            max_result: 64 << 20,
            max_depth: 128,
            max_batch: 1_000,
            header_timeout: Duration::from_secs(75),
            body_timeout: Duration::from_secs(60),
            write_timeout: Duration::from_secs(60),
            max_bytes_in_flight: None,
            max_sessions: 1_000_000,
            max_streams: 50_000,
            max_calls_per_caller: 20_000,
            max_subscriptions: 1_000,
            max_session_rate: 10_000,
        }
    }
}

impl Limits {
    pub(crate) fn read(&mut self, section: &mut Section<'_>) {
        section.set("max_body", &mut self.max_body, Field::size);
        section.set("max_result", &mut self.max_result, Field::size);
        // Schema checks recurse, so depth is bounded by the stack.
        section.set("max_depth", &mut self.max_depth, |field| field.number(8..=512));
        section.set("max_batch", &mut self.max_batch, Field::count);
        section.set("header_timeout", &mut self.header_timeout, Field::duration);
        section.set("body_timeout", &mut self.body_timeout, Field::duration);
        section.set("write_timeout", &mut self.write_timeout, Field::duration);
        section.set("max_bytes_in_flight", &mut self.max_bytes_in_flight, |field| field.size().map(Some));
        section.set("max_sessions", &mut self.max_sessions, Field::count);
        section.set("max_streams", &mut self.max_streams, Field::count);
        section.set("max_calls_per_caller", &mut self.max_calls_per_caller, Field::count);
        section.set("max_subscriptions", &mut self.max_subscriptions, Field::count);
        section.set("max_session_rate", &mut self.max_session_rate, Field::count);
    }
}
