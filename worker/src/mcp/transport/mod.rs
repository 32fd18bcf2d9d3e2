//! The ways of reaching an MCP server.

mod endpoint;
mod lines;
mod sse;
mod stdio;
mod streamable;

use std::sync::Arc;

use async_trait::async_trait;
use mcpq_protocol::{Failure, Json, Outcome, Reason, TraceContext};

pub(super) use self::endpoint::Endpoint;
pub(super) use self::sse::Sse;
pub(super) use self::stdio::Stdio;
pub(super) use self::streamable::Streamable;
use super::link::Link;
use crate::instance::Broken;

/// Carries messages out, and gives whatever comes in to [`Link::receive`]. Dropping it frees all that it holds.
#[async_trait]
pub(super) trait Transport: Send + Sync {
    /// Starts reading, for a transport that has one channel for everything.
    fn attach(&self, _link: &Arc<Link>) {}

    /// Where a request has a response stream of its own, resolves once that has been read.
    async fn send(&self, message: Outgoing<'_>, link: &Arc<Link>) -> Result<(), Broken>;

    /// Opens the channel for messages outside any request, once the handshake is done.
    async fn listen(&self, _link: &Arc<Link>) {}

    /// Whether dropping [`send`](Self::send) shows at the server.
    fn cancels_by_closing(&self) -> bool {
        false
    }

    /// Ends the child or session in good order.
    async fn close(&self) {}
}

/// A message, with the parts of it that HTTP repeats in headers.
#[derive(Default)]
pub(super) struct Outgoing<'a> {
    pub(super) line: String,
    /// Set for a request.
    pub(super) number: Option<u64>,
    pub(super) method: &'a str,
    pub(super) subject: Option<&'a str>,
    pub(super) params: Option<&'a Json>,
    pub(super) trace: Option<&'a TraceContext>,
}

fn too_large(link: &Link) -> Outcome {
    let message = format!("the server's answer is larger than the limit of {} bytes", link.recipe.max_result);
    Failure::maybe_run(Reason::TooLarge, message).into()
}
