//! Requests and their replies over one transport, under ids of mcpq's own.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use mcpq_bus::{Handle, SessionId};
use mcpq_protocol::{Era, Failure, Id, Json, Outcome, Reason, Revision, TraceContext, message, method};
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::profile::ServerProfile;
use crate::outbound::{ErrorKind, SourceError};
use crate::sources::instance::InstanceContext;

/// How long a server may go on talking about a request after it was told to stop.
const CANCELLATION_GRACE: Duration = Duration::from_secs(2);

pub(super) struct RpcChannel {
    pub(super) profile: Arc<ServerProfile>,
    pub(super) context: Arc<InstanceContext>,
    pub(super) transport: Box<dyn Transport>,
    /// Set once it has been negotiated.
    pub(super) revision: OnceLock<Revision>,
    next_number: AtomicU64,
    pub(super) state: Mutex<State>,
    /// A `subscriptions/listen` has been acknowledged.
    pub(super) acknowledged: Notify,
    /// The channel is over, and so are the tasks that serve it.
    pub(super) closed: CancellationToken,
    cause: OnceLock<String>,
}

/// Carries messages out, and gives whatever comes in to its channel. Dropping it frees all that it holds.
#[async_trait]
pub(super) trait Transport: Send + Sync {
    /// Starts reading, for a transport that has one channel for everything.
    fn attach(&self, _link: &Arc<RpcChannel>) {}

    /// Where a request has a response stream of its own, resolves once that has been read.
    async fn send(&self, message: Outgoing<'_>, channel: &Arc<RpcChannel>) -> Result<(), SourceError>;

    /// Opens the channel for messages outside any request, once the handshake is done.
    async fn listen(&self, _link: &Arc<RpcChannel>) {}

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

#[derive(Default)]
pub(super) struct State {
    pub(super) waiting: foldhash::HashMap<u64, PendingRequest>,
    /// Whose calls were abandoned lately, and until when the server may still be speaking of them.
    pub(super) abandoned: Vec<(Option<SessionId>, Instant)>,
    /// The server's questions that a caller is being asked, by the server's ids.
    pub(super) questions: HashMap<String, CancellationToken>,
}

pub(super) struct PendingRequest {
    reply: oneshot::Sender<Result<Outcome, SourceError>>,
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

impl RpcChannel {
    pub(super) fn new(
        profile: &Arc<ServerProfile>,
        context: &Arc<InstanceContext>,
        transport: impl Transport + 'static,
    ) -> Arc<Self> {
        let channel = Arc::new(Self {
            profile: profile.clone(),
            context: context.clone(),
            transport: Box::new(transport),
            revision: OnceLock::new(),
            next_number: AtomicU64::new(1),
            state: Mutex::default(),
            acknowledged: Notify::new(),
            closed: CancellationToken::new(),
            cause: OnceLock::new(),
        });
        channel.transport.attach(&channel);
        channel
    }

    pub(super) fn era(&self) -> Option<Era> {
        self.revision.get().map(|revision| revision.era())
    }

    /// The id of a new request, which is also its progress token.
    pub(super) fn next_id(&self) -> u64 {
        self.next_number.fetch_add(1, Ordering::Relaxed)
    }

    /// A request of mcpq's own.
    pub(super) async fn ask(self: &Arc<Self>, method: &str, params: &Json) -> Result<Outcome, SourceError> {
        self.request(self.next_id(), Request { method, params: Some(params), ..Request::default() }).await
    }

    /// Dropping the future cancels the request at the server.
    pub(super) async fn request(
        self: &Arc<Self>,
        number: u64,
        request: Request<'_>,
    ) -> Result<Outcome, SourceError> {
        let Request { method, subject, params, call, token, trace } = request;
        let (reply, replied) = oneshot::channel();
        self.state
            .lock()
            .waiting
            .insert(number, PendingRequest { reply, call: call.cloned(), token, questions: None });
        // A server must not be told to cancel its handshake, and an old one is confused enough by the probe.
        let mut open = OpenRequest { channel: self, number, cancel: false };
        if let Some(cause) = self.cause.get() {
            return Err(SourceError::new(ErrorKind::Unsent, cause));
        }
        open.cancel = !matches!(method, method::INITIALIZE | method::DISCOVER);
        let line = message::request(&Id::number(number), method, params);
        let subject = subject.or_else(|| call?.call().subject.as_deref());
        let sent = self
            .transport
            .send(Outgoing { line, number: Some(number), method, subject, params, trace }, self)
            .await;
        sent.inspect_err(|_| open.cancel = false)?;
        replied.await.unwrap_or_else(|_| Err(SourceError::new(ErrorKind::Sent, "the link was closed")))
    }

    /// Sends a notification, or the response to a server's request.
    pub(super) async fn tell(self: &Arc<Self>, line: String) -> Result<(), SourceError> {
        self.transport.send(Outgoing { line, ..Outgoing::default() }, self).await
    }

    /// Ends a request. Says whether it was still open.
    pub(super) fn resolve(&self, number: u64, outcome: Outcome) -> bool {
        let pending = self.state.lock().waiting.remove(&number);
        pending.map(|pending| pending.reply.send(Ok(outcome))).is_some()
    }

    /// Ends a request whose answer is larger than `max_result`.
    pub(super) fn resolve_as_too_large(&self, number: u64) {
        let message =
            format!("the server's answer is larger than the limit of {} bytes", self.profile.max_result);
        self.resolve(number, Failure::maybe_run(Reason::TooLarge, message).into());
    }

    pub(super) fn is_waiting(&self, number: u64) -> bool {
        self.state.lock().waiting.contains_key(&number)
    }

    /// Marks the channel as of no more use. Requests that have connections of their own may yet be answered.
    pub(super) fn give_up(&self, cause: impl ToString) {
        let _ = self.cause.set(cause.to_string());
        self.closed.cancel();
    }

    /// Marks the channel as dead, and fails every request on it.
    pub(super) fn fail(&self, cause: impl ToString) {
        self.give_up(cause);
        let error = SourceError::new(ErrorKind::Sent, self.cause.get().map_or("", String::as_str));
        for (_, pending) in std::mem::take(&mut self.state.lock().waiting) {
            let _ = pending.reply.send(Err(error.clone()));
        }
    }

    pub(super) async fn ended(&self) -> String {
        self.closed.cancelled().await;
        self.cause.get().cloned().unwrap_or_default()
    }

    pub(super) async fn close(&self) {
        self.fail("the server was stopped");
        self.transport.close().await;
    }

    /// Runs a task for as long as the channel lasts. It must hold the channel only weakly if it can run for long.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.closed.clone().run_until_cancelled_owned(task));
    }
}

impl Drop for RpcChannel {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

struct OpenRequest<'a> {
    channel: &'a Arc<RpcChannel>,
    number: u64,
    cancel: bool,
}

impl Drop for OpenRequest<'_> {
    fn drop(&mut self) {
        let Self { channel, number, cancel } = *self;
        let mut state = channel.state.lock();
        let Some(pending) = state.waiting.remove(&number).filter(|_| cancel) else { return };
        if let Some(call) = &pending.call {
            let (session, now) = (call.call().caller.session, Instant::now());
            state.abandoned.retain(|(other, until)| *until > now && *other != session);
            state.abandoned.push((session, now + CANCELLATION_GRACE));
        }
        drop(state);
        if channel.era() == Some(Era::Handshake) || !channel.transport.cancels_by_closing() {
            let line =
                message::notification(method::CANCELLED, Some(&Json::of(&json!({ "requestId": number }))));
            let channel = channel.clone();
            tokio::spawn(async move { tokio::time::timeout(CANCELLATION_GRACE, channel.tell(line)).await });
        }
    }
}
