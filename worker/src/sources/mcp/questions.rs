//! A server's own requests, or questions: each is put to a caller, whose answer goes back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mcpq_bus::Handle;
use mcpq_protocol::{Abilities, Id, Json, Request, code, message, method};
use serde_json::json;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::channel::{PendingRequest, RpcChannel};
use super::owner::NoOwner;
use super::tasks::without_task_id;

/// How long a question from an isolated server waits for a call to begin.
const FIRST_CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// Questions that callers are being asked at once, on one channel.
const MAX_QUESTIONS: usize = 10_000;

/// Whom a question is put to, and what ends the wait for their answer.
struct Recipient {
    /// The call on whose stream the question goes.
    call: Handle,
    /// The ends of the calls that the question may really be about. It stays open until all of them are over.
    candidates: Vec<CancellationToken>,
    withdrawn: CancellationToken,
}

/// Why a question cannot be put to a caller.
enum NoRecipient {
    NoOwner(NoOwner),
    /// The caller has not declared the capability that the question needs.
    Unsupported,
    TooManyQuestions,
}

impl RpcChannel {
    /// Answers a server's request in the background.
    pub(super) fn on_question(self: &Arc<Self>, request: Request, stream: Option<u64>) {
        let channel = self.clone();
        let recipient = self.find_recipient(&request, stream);
        self.spawn(async move {
            let id = request.id.clone();
            let answer = if request.method == method::PING {
                Some(Ok(Json::empty_object()))
            } else {
                channel.put_to_caller(request, recipient).await
            };
            let Some(answer) = answer else { return };
            let response = message::response(Some(&id), answer.as_ref());
            if let Err(cause) = channel.send_one_way(response).await {
                let server = &channel.profile.server.name;
                tracing::debug!(%server, %cause, "could not answer a server's request");
            }
        });
    }

    pub(super) fn withdraw_question(&self, id: &Id) {
        let mut state = self.state.lock();
        if let Some(withdrawn) = state.questions.remove(id.as_str()) {
            withdrawn.cancel();
        }
    }

    /// The answer for the server, or `None` if it has withdrawn its question.
    async fn put_to_caller(
        &self,
        request: Request,
        mut recipient: Result<Recipient, NoRecipient>,
    ) -> Option<Result<Json, Json>> {
        // An isolated server may ask for roots as it starts, just before the call that it was started for.
        let deadline = Instant::now() + FIRST_CALL_TIMEOUT;
        while matches!(recipient, Err(NoRecipient::NoOwner(NoOwner::NoCall)))
            && self.context.exclusive
            && Instant::now() < deadline
        {
            tokio::time::sleep(FIRST_CALL_TIMEOUT / 100).await;
            recipient = self.find_recipient(&request, None);
        }
        let Recipient { call, candidates, withdrawn } = match recipient {
            Ok(recipient) => recipient,
            Err(why) => return Some(Err(why.to_error(&request.method))),
        };
        let answer = tokio::select! {
            answer = call.ask(request.method, request.params.map(without_task_id)) => answer,
            _ = join_all(candidates.iter().map(CancellationToken::cancelled)) => {
                Err(internal_error("the call ended before its caller answered"))
            }
            () = withdrawn.cancelled() => return None,
        };
        self.state.lock().questions.remove(request.id.as_str());
        Some(answer)
    }

    /// Finds whom to ask, and records the question as open.
    fn find_recipient(&self, request: &Request, stream: Option<u64>) -> Result<Recipient, NoRecipient> {
        let Some(needed) = Abilities::needed_for(&request.method, request.params.as_ref()) else {
            return Err(NoRecipient::Unsupported);
        };
        let mut state = self.state.lock();
        if state.questions.len() >= MAX_QUESTIONS {
            return Err(NoRecipient::TooManyQuestions);
        }
        let owner = state.owner(stream, self.context.exclusive).map_err(NoRecipient::NoOwner)?;
        let call = match &owner.call {
            Some(call) if call.call().caller.abilities.covers(needed) => call.clone(),
            _ => return Err(NoRecipient::Unsupported),
        };
        if needed == Abilities::ELICITATION_URL
            && let Some(params) = request.params.as_ref().and_then(Json::object)
        {
            state.note_elicitation(&params, call.call());
        }
        let candidates = match stream {
            Some(id) => state.pending.get_mut(&id).map(PendingRequest::end_token).into_iter().collect(),
            None => {
                let calls = state.pending.values_mut().filter(|pending| pending.call.is_some());
                calls.map(PendingRequest::end_token).collect()
            }
        };
        let withdrawn = CancellationToken::new();
        state.questions.insert(request.id.as_str().into(), withdrawn.clone());
        Ok(Recipient { call, candidates, withdrawn })
    }
}

impl NoRecipient {
    fn to_error(&self, method: &str) -> Json {
        match self {
            Self::NoOwner(NoOwner::NoCall) => internal_error("there is no caller to ask: no call is running"),
            Self::NoOwner(NoOwner::SeveralCallers) => internal_error(
                "mcpq cannot tell which of several callers this question is for; \
                 set `isolation: session` for this server",
            ),
            Self::TooManyQuestions => internal_error("too many questions are open"),
            Self::Unsupported => {
                let message = format!("the client does not support {method}");
                Json::of(&json!({ "code": code::METHOD_NOT_FOUND, "message": message }))
            }
        }
    }
}

fn internal_error(message: &str) -> Json {
    Json::of(&json!({ "code": code::INTERNAL, "message": message }))
}
