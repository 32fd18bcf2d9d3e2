//! What a request is answered with: one message at once, or those that its call yields.

mod call_messages;
mod outgoing;
pub(super) mod parking;
mod task_progress;
pub(super) mod task_results;

use futures_util::StreamExt;
use futures_util::future::ready;
use futures_util::stream::{self, BoxStream};
use mcpq_protocol::{Error, Id, Outcome, sse};

pub(super) use self::call_messages::{CallMessages, ProgressToken};
pub(super) use self::outgoing::{Outgoing, OutgoingKind};
use crate::request::Client;

#[expect(clippy::large_enum_variant, reason = "a call takes the large variant, which a box would only slow")]
pub(super) enum Reply {
    Now(Outgoing),
    Later(CallMessages),
}

impl Reply {
    pub(super) fn now(client: &Client, id: &Id, end: Result<Outcome, Error>) -> Self {
        Self::Now(Outgoing::response(id, client.caller.revision, end))
    }

    /// The response alone.
    pub(super) async fn response(self) -> Outgoing {
        match self {
            Self::Now(response) => response,
            Self::Later(mut messages) => messages.response().await,
        }
    }

    /// Every message, as events without ids.
    pub(super) fn frames(self) -> BoxStream<'static, String> {
        let messages = match self {
            Self::Now(response) => stream::once(ready(response)).left_stream(),
            Self::Later(messages) => messages.into_stream().right_stream(),
        };
        messages.filter_map(|message| ready(message.text.map(|text| sse::message(None, &text)))).boxed()
    }
}
