//! One message and its answer, over as many HTTP requests as that takes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri};
use mcpq_http_client::Body;
use mcpq_protocol::headers::{LAST_EVENT_ID, SESSION, TAKES_KEYS};
use mcpq_protocol::{Failure, ListKind, Message, Reason, Request, method};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::response::{Sink, read_messages};
use super::state::SessionState;
use crate::client::request;

/// How long a call that may have started is asked after, even by a command that does not wait for a gateway.
const MIN_TIME_FOR_CALL: Duration = Duration::from_secs(30);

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
    /// Whether any attempt may have reached a gateway.
    may_have_arrived: bool,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(
        message: &'a Message,
        sink: Sink<'a>,
        state: &'a Mutex<SessionState>,
        on_session_lost: OnSessionLost,
    ) -> Self {
        Self {
            message,
            sink,
            state,
            on_session_lost,
            last_event_id: None,
            retrying_since: Instant::now(),
            may_have_arrived: false,
        }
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
        if is_resuming && status.is_client_error() && self.can_repeat_call() {
            self.last_event_id = None;
            return Ok(Attempt::Interrupted(Interruption {
                cause: format!("HTTP {status}"),
                may_have_arrived: true,
            }));
        }
        if is_resuming && status.is_client_error() {
            let cause = "the connection broke, and the call's stream is gone";
            return Err(Failure::maybe_run(Reason::OutcomeUnknown, cause));
        }
        let is_session_lost = status == StatusCode::NOT_FOUND && session.is_some();
        if is_session_lost && self.may_have_arrived && self.is_call() {
            // What lost the session may have lost the key too.
            return Err(Failure::maybe_run(
                Reason::OutcomeUnknown,
                "the connection broke, and the session is gone",
            ));
        }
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
        if status.is_success() {
            self.state.lock().takes_keys = response.headers().contains_key(TAKES_KEYS);
        }
        let request = self.request();
        let (sink, state, can_repeat) = (self.sink, self.state, self.can_repeat_call());
        let is_doubtful = self.may_have_arrived && can_repeat;
        let is_to_be_repeated = AtomicBool::new(false);
        let on_message = |reply: Message| match Advice::in_reply(&reply) {
            Some(Advice::Repeat) if can_repeat => is_to_be_repeated.store(true, Ordering::Relaxed),
            // That is true of this attempt, which may not have got as far as the key.
            Some(Advice::DidNotArrive) if is_doubtful => is_to_be_repeated.store(true, Ordering::Relaxed),
            _ => deliver(reply, request, state, sink),
        };
        let is_answered = read_messages(response, &on_message, &mut self.last_event_id).await;
        if is_to_be_repeated.into_inner() {
            self.last_event_id = None;
            let cause = "the gateway could not take the call up".to_owned();
            return Ok(Attempt::Interrupted(Interruption { cause, may_have_arrived: true }));
        }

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

    fn is_call(&self) -> bool {
        self.request().is_some_and(|request| request.method == method::CALL_TOOL)
    }

    fn can_repeat_call(&self) -> bool {
        self.is_call() && self.state.lock().takes_keys
    }

    /// Fails if `timeout` has passed, or if another attempt could run a call twice.
    pub(super) fn check_retry(
        &mut self,
        interruption: Interruption,
        timeout: Duration,
    ) -> Result<(), Failure> {
        let Interruption { cause, may_have_arrived } = interruption;
        let has_event_id = self.last_event_id.is_some();
        let is_harmless = self.request().is_none_or(is_safe_to_repeat);
        if may_have_arrived && !self.may_have_arrived && !is_harmless {
            self.retrying_since = Instant::now();
        }
        self.may_have_arrived |= may_have_arrived || has_event_id;
        let may_have_run = !is_harmless && self.may_have_arrived;
        let can_resume = has_event_id || self.can_repeat_call();
        let timeout =
            if may_have_run && self.can_repeat_call() { timeout.max(MIN_TIME_FOR_CALL) } else { timeout };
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

/// What one of mcpq's own errors says about sending a call again.
enum Advice {
    /// The gateway is going away.
    Repeat,
    DidNotArrive,
}

impl Advice {
    fn in_reply(reply: &Message) -> Option<Self> {
        let Message::Response(mcpq_protocol::Response { body: Err(error), .. }) = reply else { return None };
        let data = error.object()?.nested("data")?;
        match (data.read("reason")?, data.read("may_have_run")?) {
            (Reason::OutcomeUnknown, true) if data.has("retry_after_ms") => Some(Self::Repeat),
            (Reason::Unavailable | Reason::Overloaded | Reason::RateLimited, false) => {
                Some(Self::DidNotArrive)
            }
            _ => None,
        }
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
