//! Requests and their replies over one transport, under ids of mcpq's own.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use mcpq_bus::{Handle, SessionId};
use mcpq_protocol::{Era, Id, Json, Outcome, Revision, TraceContext, message, method};
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::transport::{Outgoing, Transport};
use crate::instance::{Broken, Recipe, Signals, Stage};

/// How long a server may go on talking about a request after it was told to stop.
const AFTERMATH: Duration = Duration::from_secs(2);

pub(super) struct Link {
    pub(super) recipe: Arc<Recipe>,
    pub(super) signals: Arc<Signals>,
    pub(super) transport: Box<dyn Transport>,
    /// Set once it has been negotiated.
    pub(super) revision: OnceLock<Revision>,
    next_number: AtomicU64,
    pub(super) state: Mutex<State>,
    /// A `subscriptions/listen` has been acknowledged.
    pub(super) acknowledged: Notify,
    /// The link is over, and so are the tasks that serve it.
    pub(super) over: CancellationToken,
    cause: OnceLock<String>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) waiting: foldhash::HashMap<u64, Waiter>,
    /// Whose calls were abandoned lately, and until when the server may still be speaking of them.
    pub(super) abandoned: Vec<(Option<SessionId>, Instant)>,
    /// The server's questions that a caller is being asked, by the server's ids.
    pub(super) questions: HashMap<String, CancellationToken>,
}

pub(super) struct Waiter {
    reply: oneshot::Sender<Result<Outcome, Broken>>,
    pub(super) call: Option<Handle>,
    /// The caller's own progress token.
    pub(super) token: Option<Json>,
    /// Made with its first question, and cancelled when the request ends.
    pub(super) questions: Option<tokio_util::sync::DropGuard>,
}

/// A request, and the call on whose behalf it is made.
#[derive(Default)]
pub(super) struct Request<'a> {
    pub(super) method: &'a str,
    /// What it is about, where that is not the call's tool, prompt or resource.
    pub(super) subject: Option<&'a str>,
    pub(super) params: Option<&'a Json>,
    pub(super) call: Option<&'a Handle>,
    pub(super) token: Option<Json>,
    pub(super) trace: Option<&'a TraceContext>,
}

impl Link {
    pub(super) fn new(
        recipe: &Arc<Recipe>,
        signals: &Arc<Signals>,
        transport: impl Transport + 'static,
    ) -> Arc<Self> {
        let link = Arc::new(Self {
            recipe: recipe.clone(),
            signals: signals.clone(),
            transport: Box::new(transport),
            revision: OnceLock::new(),
            next_number: AtomicU64::new(1),
            state: Mutex::default(),
            acknowledged: Notify::new(),
            over: CancellationToken::new(),
            cause: OnceLock::new(),
        });
        link.transport.attach(&link);
        link
    }

    pub(super) fn era(&self) -> Option<Era> {
        self.revision.get().map(|revision| revision.era())
    }

    /// The id of a new request, which is also its progress token.
    pub(super) fn mint(&self) -> u64 {
        self.next_number.fetch_add(1, Ordering::Relaxed)
    }

    /// A request of mcpq's own.
    pub(super) async fn ask(self: &Arc<Self>, method: &str, params: &Json) -> Result<Outcome, Broken> {
        self.request(self.mint(), Request { method, params: Some(params), ..Request::default() }).await
    }

    /// Dropping the future cancels the request at the server.
    pub(super) async fn request(
        self: &Arc<Self>,
        number: u64,
        request: Request<'_>,
    ) -> Result<Outcome, Broken> {
        let Request { method, subject, params, call, token, trace } = request;
        let (reply, replied) = oneshot::channel();
        self.state
            .lock()
            .waiting
            .insert(number, Waiter { reply, call: call.cloned(), token, questions: None });
        // A server must not be told to cancel its handshake, and an old one is confused enough by the probe.
        let mut open = OpenRequest { link: self, number, cancel: false };
        if let Some(cause) = self.cause.get() {
            return Err(Broken::new(Stage::Unsent, cause));
        }
        open.cancel = !matches!(method, method::INITIALIZE | method::DISCOVER);
        let line = message::request(&Id::number(number), method, params);
        let subject = subject.or_else(|| call?.call().subject.as_deref());
        let sent = self
            .transport
            .send(Outgoing { line, number: Some(number), method, subject, params, trace }, self)
            .await;
        sent.inspect_err(|_| open.cancel = false)?;
        replied.await.unwrap_or_else(|_| Err(Broken::new(Stage::Sent, "the link was closed")))
    }

    /// Sends a notification, or the response to a server's request.
    pub(super) async fn tell(self: &Arc<Self>, line: String) -> Result<(), Broken> {
        self.transport.send(Outgoing { line, ..Outgoing::default() }, self).await
    }

    /// Ends a request. Says whether it was still open.
    pub(super) fn resolve(&self, number: u64, outcome: Outcome) -> bool {
        let waiter = self.state.lock().waiting.remove(&number);
        waiter.map(|waiter| waiter.reply.send(Ok(outcome))).is_some()
    }

    pub(super) fn is_waiting(&self, number: u64) -> bool {
        self.state.lock().waiting.contains_key(&number)
    }

    /// Marks the link as of no more use. Requests that have connections of their own may yet be answered.
    pub(super) fn give_up(&self, cause: impl ToString) {
        let _ = self.cause.set(cause.to_string());
        self.over.cancel();
    }

    /// Marks the link as dead, and fails every request on it.
    pub(super) fn fail(&self, cause: impl ToString) {
        self.give_up(cause);
        let broken = Broken::new(Stage::Sent, self.cause.get().map_or("", String::as_str));
        for (_, waiter) in std::mem::take(&mut self.state.lock().waiting) {
            let _ = waiter.reply.send(Err(broken.clone()));
        }
    }

    pub(super) async fn ended(&self) -> String {
        self.over.cancelled().await;
        self.cause.get().cloned().unwrap_or_default()
    }

    pub(super) async fn close(&self) {
        self.fail("the server was stopped");
        self.transport.close().await;
    }

    /// Runs a task for as long as the link lasts. It must hold the link only weakly if it can run for long.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.over.clone().run_until_cancelled_owned(task));
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.over.cancel();
    }
}

struct OpenRequest<'a> {
    link: &'a Arc<Link>,
    number: u64,
    cancel: bool,
}

impl Drop for OpenRequest<'_> {
    fn drop(&mut self) {
        let Self { link, number, cancel } = *self;
        let mut state = link.state.lock();
        let Some(waiter) = state.waiting.remove(&number).filter(|_| cancel) else { return };
        if let Some(call) = &waiter.call {
            let (session, now) = (call.call().caller.session, Instant::now());
            state.abandoned.retain(|(other, until)| *until > now && *other != session);
            state.abandoned.push((session, now + AFTERMATH));
        }
        drop(state);
        if link.era() == Some(Era::Handshake) || !link.transport.cancels_by_closing() {
            let line =
                message::notification(method::CANCELLED, Some(&Json::of(&json!({ "requestId": number }))));
            let link = link.clone();
            tokio::spawn(async move { tokio::time::timeout(AFTERMATH, link.tell(line)).await });
        }
    }
}
