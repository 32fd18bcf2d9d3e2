//! What a server says, and whose business it is.

use std::sync::Arc;

use futures_util::future::join_all;
use mcpq_bus::Handle;
use mcpq_protocol::message::{self, Body};
use mcpq_protocol::{
    Abilities, Era, Id, Json, Level, ListKind, Message, Notification, Object, Request, code, meta, method,
};
use serde_json::json;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::channel::{PendingRequest, RpcChannel, State};

const FIRST_CALL_WAIT: std::time::Duration = std::time::Duration::from_secs(1);
const MAX_BATCH: usize = 10_000;
/// Questions that callers are being asked at once, on one channel.
const MAX_QUESTIONS: usize = 10_000;

/// Why a message cannot be put to a caller.
enum NoRecipient {
    NoCall,
    SeveralCallers,
    Undeclared,
    TooMany,
}

impl State {
    /// The request that a message is about: the one on whose stream it came or, where just one caller
    /// can be meant, that caller's latest.
    fn owner(&mut self, stream: Option<u64>, exclusive: bool) -> Result<&mut PendingRequest, NoRecipient> {
        let number = match stream {
            Some(number) => number,
            None => self.sole_caller(exclusive)?,
        };
        self.waiting.get_mut(&number).filter(|pending| pending.call.is_some()).ok_or(NoRecipient::NoCall)
    }

    fn sole_caller(&self, exclusive: bool) -> Result<u64, NoRecipient> {
        let mut calls = self
            .waiting
            .iter()
            .filter_map(|(number, it)| Some((*number, it.call.as_ref()?.call().caller.session)));
        let (mut latest, session) = calls.next().ok_or(NoRecipient::NoCall)?;
        let same = |other| exclusive || (session.is_some() && session == other);
        for (number, other) in calls {
            latest = same(other).then_some(latest.max(number)).ok_or(NoRecipient::SeveralCallers)?;
        }
        let now = Instant::now();
        let alone = self.abandoned.iter().all(|(other, until)| *until <= now || same(*other));
        alone.then_some(latest).ok_or(NoRecipient::SeveralCallers)
    }
}

impl RpcChannel {
    /// Takes a line or body from the server, and says whether it was JSON-RPC. `stream` is the request
    /// in whose response it came, if the transport can tell.
    pub(super) fn receive(self: &Arc<Self>, bytes: &[u8], stream: Option<u64>) -> bool {
        // Children in legacy locales put stray bytes in otherwise sound messages.
        let parsed =
            Body::parse(bytes, MAX_BATCH).or_else(|malformed| match String::from_utf8_lossy(bytes) {
                std::borrow::Cow::Owned(mended) => Body::parse(mended.as_bytes(), MAX_BATCH),
                std::borrow::Cow::Borrowed(_) => Err(malformed),
            });
        match parsed {
            Ok(Body::One(message)) => self.dispatch(message, stream),
            Ok(Body::Batch(messages)) if messages.iter().any(Result::is_ok) => {
                messages.into_iter().flatten().for_each(|message| self.dispatch(message, stream));
            }
            _ => return false,
        }
        true
    }

    fn dispatch(self: &Arc<Self>, message: Message, stream: Option<u64>) {
        match message {
            Message::Response(response) => {
                // On a request's own stream, a response can only be to it, whatever id the server gives.
                if let Some(number) = stream.or_else(|| response.id.as_ref().and_then(Id::as_number)) {
                    self.resolve(number, response.body.into());
                }
            }
            Message::Notification(notification) => self.notice(notification, stream),
            Message::Request(request) => self.question(request, stream),
        }
    }

    fn notice(&self, notification: Notification, stream: Option<u64>) {
        let mut params = Object::or_empty(notification.params.as_ref());
        match &*notification.method {
            method::PROGRESS => {
                let number = params
                    .raw(meta::PROGRESS_TOKEN)
                    .and_then(Id::from_raw)
                    .and_then(|token| token.as_number());
                let state = self.state.lock();
                if let Some(PendingRequest { call: Some(call), token: Some(token), .. }) =
                    number.and_then(|it| state.waiting.get(&it))
                {
                    params.put(meta::PROGRESS_TOKEN, token.clone());
                    call.progress(params.to_json());
                }
            }
            method::RESOURCE_UPDATED => {
                let (Some(uri), Some(era)) = (params.string("uri").map(String::from), self.era()) else {
                    return;
                };
                // It names mcpq's subscription, not the caller's.
                if params.object(meta::KEY).is_some_and(|it| it.has(meta::SUBSCRIPTION_ID)) {
                    params.remove(meta::KEY);
                }
                self.context.resource_updated(&self.profile.server.name, era, uri, params.to_json());
            }
            method::ACKNOWLEDGED => self.acknowledged.notify_waiters(),
            method::CANCELLED => {
                let Some(id) = params.raw("requestId").and_then(Id::from_raw) else { return };
                match (self.era(), id.as_number()) {
                    // In this era a server cancels nothing but a `subscriptions/listen`.
                    (Some(Era::Stateless), Some(number)) => {
                        let is_listen =
                            self.state.lock().waiting.get(&number).is_some_and(|it| it.call.is_none());
                        let _ = is_listen && self.resolve(number, mcpq_protocol::Outcome::Cancelled);
                    }
                    _ => self
                        .state
                        .lock()
                        .questions
                        .remove(id.as_str())
                        .iter()
                        .for_each(CancellationToken::cancel),
                }
            }
            changed if ListKind::ALL.iter().any(|kind| kind.changed() == changed) => {
                self.context.lists_changed.notify_one()
            }
            _ => {
                let owner = self
                    .state
                    .lock()
                    .owner(stream, self.context.exclusive)
                    .ok()
                    .and_then(|it| it.call.clone());
                match (owner, notification.method == method::LOG) {
                    (Some(call), true) => {
                        call.log(params.read("level").unwrap_or(Level::Info), params.to_json())
                    }
                    (Some(call), false) => call.notify(notification.clone()),
                    (None, _) => {
                        tracing::debug!(server = %self.profile.server.name, method = notification.method.as_str(), "dropped a notification that has no one owner");
                    }
                }
            }
        }
    }

    fn question(self: &Arc<Self>, request: Request, stream: Option<u64>) {
        let (channel, id) = (self.clone(), request.id.clone());
        let asked = self.find_recipient(&request, stream);
        self.spawn(async move {
            let answer = match request.method == method::PING {
                true => Some(Ok(Json::empty_object())),
                false => channel.put_to_caller(request, asked).await,
            };
            let Some(answer) = answer else { return };
            if let Err(cause) = channel.tell(message::response(Some(&id), answer.as_ref())).await {
                tracing::debug!(server = %channel.profile.server.name, %cause, "could not answer a server's request");
            }
        });
    }

    /// The answer for the server, or `None` if it has withdrawn its question.
    async fn put_to_caller(
        &self,
        request: Request,
        mut asked: Result<Recipient, NoRecipient>,
    ) -> Option<Result<Json, Json>> {
        // An isolated server may ask for roots as it starts, just before the call that it was started for.
        let deadline = Instant::now() + FIRST_CALL_WAIT;
        while matches!(asked, Err(NoRecipient::NoCall)) && self.context.exclusive && Instant::now() < deadline
        {
            tokio::time::sleep(FIRST_CALL_WAIT / 100).await;
            asked = self.find_recipient(&request, None);
        }
        let Recipient { call, candidates, withdrawn } = match asked {
            Ok(recipient) => recipient,
            Err(why) => return Some(Err(why.to_error(&request.method))),
        };
        let answer = tokio::select! {
            answer = call.ask(request.method, request.params) => answer,
            _ = join_all(candidates.iter().map(CancellationToken::cancelled)) => Err(refusal("the call ended before its caller answered")),
            () = withdrawn.cancelled() => return None,
        };
        self.state.lock().questions.remove(request.id.as_str());
        Some(answer)
    }

    fn find_recipient(&self, request: &Request, stream: Option<u64>) -> Result<Recipient, NoRecipient> {
        let needed =
            Abilities::needed_for(&request.method, request.params.as_ref()).ok_or(NoRecipient::Undeclared)?;
        let mut state = self.state.lock();
        if state.questions.len() >= MAX_QUESTIONS {
            return Err(NoRecipient::TooMany);
        }
        let call = state.owner(stream, self.context.exclusive)?.call.clone();
        let call =
            call.filter(|call| call.call().caller.abilities.covers(needed)).ok_or(NoRecipient::Undeclared)?;
        let end_of = |pending: &mut PendingRequest| {
            pending.questions.get_or_insert_with(|| CancellationToken::new().drop_guard()).token().clone()
        };
        let candidates = match stream {
            Some(number) => state.waiting.get_mut(&number).map(end_of).into_iter().collect(),
            None => state.waiting.values_mut().filter(|pending| pending.call.is_some()).map(end_of).collect(),
        };
        let withdrawn = CancellationToken::new();
        state.questions.insert(request.id.as_str().into(), withdrawn.clone());
        Ok(Recipient { call, candidates, withdrawn })
    }
}

struct Recipient {
    /// The call on whose stream the question goes.
    call: Handle,
    /// The ends of the calls that it may really be about. It stays open until all of them are over.
    candidates: Vec<CancellationToken>,
    withdrawn: CancellationToken,
}

impl NoRecipient {
    fn to_error(&self, method: &str) -> Json {
        match self {
            Self::NoCall => refusal("there is no caller to ask: no call is running"),
            Self::SeveralCallers => refusal(
                "mcpq cannot tell which of several callers this question is for; set `isolation: session` for this server",
            ),
            Self::TooMany => refusal("too many questions are open"),
            Self::Undeclared => Json::of(
                &json!({ "code": code::METHOD_NOT_FOUND, "message": format!("the client does not support {method}") }),
            ),
        }
    }
}

fn refusal(message: &str) -> Json {
    Json::of(&json!({ "code": code::INTERNAL, "message": message }))
}
