//! One message and its answer, over as many HTTP requests as that takes.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri};
use mcpq_http_client::Body;
use mcpq_protocol::headers::{LAST_EVENT_ID, SESSION};
use mcpq_protocol::{Failure, ListKind, Message, Reason, Request, method};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::response::{Sink, read_messages};
use super::state::SessionState;
use crate::client::request;

/// What to do when the gateway no longer knows the session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnSessionLost {
    Reopen,
    Fail,
}

/// How one HTTP request ended, short of a final failure.
pub(super) enum Attempt {
    Done,
    /// The gateway does not know the session with this id.
    SessionLost(Option<HeaderValue>),
    Interrupted(Interruption),
}

/// Why an attempt brought no answer.
pub(super) struct Interruption {
    cause: String,
    may_have_arrived: bool,
}

/// A message that is being sent, and how far its answer has come.
pub(super) struct Exchange<'a> {
    message: &'a Message,
    sink: Sink<'a>,
    state: &'a Mutex<SessionState>,
    on_session_lost: OnSessionLost,
    /// Once there is one, attempts resume the stream from it, and do not send the message again.
    last_event_id: Option<String>,
    /// When the exchange began, or its stream last ended.
    retrying_since: Instant,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(
        message: &'a Message,
        sink: Sink<'a>,
        state: &'a Mutex<SessionState>,
        on_session_lost: OnSessionLost,
    ) -> Self {
        Self { message, sink, state, on_session_lost, last_event_id: None, retrying_since: Instant::now() }
    }

    /// The message, if it is a request.
    pub(super) fn request(&self) -> Option<&'a Request> {
        match self.message {
            Message::Request(request) => Some(request),
            _ => None,
        }
    }

    /// Sends the message or resumes its stream, and reads what comes back.
    pub(super) async fn attempt(&mut self, uri: &Uri, mut headers: HeaderMap) -> Result<Attempt, Failure> {
        let session = headers.get(SESSION).cloned();
        if let Some(id) = &self.last_event_id
            && let Ok(id) = HeaderValue::from_str(id)
        {
            headers.append(HeaderName::from_static(LAST_EVENT_ID), id);
        }
        let is_resuming = self.last_event_id.is_some();
        let (http_method, body) =
            if is_resuming { (Method::GET, String::new()) } else { (Method::POST, self.message.to_line()) };
        let response = match request::send(http_method, uri, headers, body.into()).await {
            Ok(response) => response,
            Err(error) => {
                let may_have_arrived = error.may_have_arrived();
                return Ok(Attempt::Interrupted(Interruption { cause: error.to_string(), may_have_arrived }));
            }
        };

        let status = response.status();
        if is_resuming && status.is_client_error() {
            let cause = "the connection broke, and the call's stream is gone";
            return Err(Failure::maybe_run(Reason::OutcomeUnknown, cause));
        }
        let is_session_lost = status == StatusCode::NOT_FOUND && session.is_some();
        if is_session_lost && self.on_session_lost == OnSessionLost::Reopen {
            self.on_session_lost = OnSessionLost::Fail;
            return Ok(Attempt::SessionLost(session));
        }
        if status.is_server_error() {
            let cause = format!("HTTP {status}");
            return Ok(Attempt::Interrupted(Interruption { cause, may_have_arrived: true }));
        }
        self.receive(response).await
    }

    async fn receive(&mut self, response: Response<Body>) -> Result<Attempt, Failure> {
        let status = response.status();
        if let Some(session) = response.headers().get(SESSION) {
            self.state.lock().id = Some(session.clone());
        }
        let request = self.request();
        let Self { sink, state, .. } = *self;
        let on_message = move |reply: Message| deliver(reply, request, state, sink);
        let is_answered = read_messages(response, &on_message, &mut self.last_event_id).await;

        let is_subscribed = request.is_some_and(is_listen) && status.is_success();
        if request.is_none() || (is_answered && !is_subscribed) {
            return Ok(Attempt::Done);
        }
        if !status.is_success() {
            return Err(Failure::not_run(Reason::Unavailable, format!("HTTP {status}")));
        }
        self.retrying_since = Instant::now();
        let cause = "the connection broke".to_owned();
        Ok(Attempt::Interrupted(Interruption { cause, may_have_arrived: true }))
    }

    /// Fails if `timeout` has passed, or if another attempt could run a call twice.
    pub(super) fn check_retry(&self, interruption: Interruption, timeout: Duration) -> Result<(), Failure> {
        let Interruption { cause, may_have_arrived } = interruption;
        let can_resume = self.last_event_id.is_some();
        let is_harmless = self.request().is_none_or(is_safe_to_repeat);
        let may_have_run = !is_harmless && (may_have_arrived || can_resume);
        let is_too_late = self.retrying_since.elapsed() > timeout;
        if may_have_run && (is_too_late || !can_resume) {
            return Err(Failure::maybe_run(Reason::OutcomeUnknown, cause));
        }
        if is_too_late {
            return Err(Failure::not_run(Reason::Unavailable, cause));
        }
        Ok(())
    }
}

/// Gives `sink` a message that came back for `request`, once `state` has learnt from it.
fn deliver(reply: Message, request: Option<&Request>, state: &Mutex<SessionState>, sink: Sink<'_>) {
    match (reply, request) {
        // A gateway that drains ends a subscription in good order, and the next one is to carry it on.
        (Message::Response(response), Some(request)) if is_listen(request) && response.body.is_ok() => {}
        (Message::Response(mut response), Some(request)) => {
            if response.id.is_none() {
                response.id = Some(request.id.clone());
            }
            if let Ok(result) = &response.body {
                state.lock().remember(request, result);
            }
            sink(Message::Response(response));
        }
        (other, _) => sink(other),
    }
}

fn is_listen(request: &Request) -> bool {
    request.method == method::LISTEN
}

fn is_safe_to_repeat(request: &Request) -> bool {
    let name = request.method.as_str();
    matches!(name, method::INITIALIZE | method::DISCOVER | method::PING | method::LISTEN)
        || ListKind::listed_by(name).is_some()
}
