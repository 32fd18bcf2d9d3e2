//! What a request is answered with: one message at once, or those that its call yields.

mod call_messages;
mod outgoing;
pub(super) mod parking;
pub(super) mod resumable;
mod task_progress;
pub(super) mod task_results;

use futures_util::StreamExt;
use futures_util::future::ready;
use futures_util::stream::{self, BoxStream};
use mcpq_protocol::{Error, Id, Outcome, sse};

pub(super) use self::call_messages::{CallMessages, ProgressToken};
pub(super) use self::outgoing::{Outgoing, OutgoingKind};
use crate::http::StreamFrame;
use crate::request::Client;
use crate::state::limits::Allowance;

#[expect(clippy::large_enum_variant, reason = "a call takes the large variant, which a box would only slow")]
pub(super) enum Reply {
    Now(Outgoing),
    Later(CallMessages),
}

impl Reply {
    pub(super) fn now(client: &Client, id: &Id, end: Result<Outcome, Error>) -> Self {
        Self::Now(Outgoing::response(id, client.caller.revision, end))
    }

    /// The response alone, which is to be gathered with others.
    pub(super) async fn response_within(self, allowance: &Allowance) -> Outgoing {
        let mut messages = match self {
            Self::Now(response) => return response,
            Self::Later(messages) => messages,
        };
        let response = messages.response().await;
        match allowance.take(response.text.as_ref().map_or(0, String::len)) {
            Ok(()) => response,
            Err(failure) => Outgoing::response(&messages.id, messages.revision, Ok(failure.into())),
        }
    }

    /// Every message, as events without ids.
    pub(super) fn frames(self) -> BoxStream<'static, StreamFrame> {
        let messages = match self {
            Self::Now(response) => stream::once(ready(response)).left_stream(),
            Self::Later(messages) => messages.into_stream().right_stream(),
        };
        let frame = |message: Outgoing| {
            let is_expendable = message.is_expendable();
            message.text.map(|text| StreamFrame { text: sse::message(None, &text), is_expendable })
        };
        messages.filter_map(move |message| ready(frame(message))).boxed()
    }
}
