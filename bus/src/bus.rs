//! One process's handle on the bus.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use mcpq_protocol::{Failure, Json, Reason, ServerName};
use tokio::sync::{broadcast, mpsc};

use crate::backend::{Backend, Fallible, Submission};
use crate::letter::Letter;
use crate::queue::QueueId;
use crate::switchboard::Switchboard;
use crate::{
    Admission, Call, CallId, Consumer, Depth, Notice, Pending, Position, ProcessId, QuestionId, Refusal,
    Relay, SessionId, Terms, Ticket,
};

/// The bus cannot be used just now. The cause is for operators, not callers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub(crate) String);

impl Unavailable {
    /// What a caller is told.
    pub fn failure() -> Failure {
        Failure::not_run(Reason::Unavailable, "the gateway cannot reach its queue")
    }
}

impl From<Unavailable> for Failure {
    fn from(_: Unavailable) -> Self {
        Unavailable::failure()
    }
}

impl From<Unavailable> for mcpq_protocol::Error {
    fn from(cause: Unavailable) -> Self {
        Self::Failed(cause.into())
    }
}

/// Cheap to clone. The back end's tasks end with the last clone.
#[derive(Clone)]
pub struct Bus(Arc<Inner>);

struct Inner {
    backend: Box<dyn Backend>,
    switchboard: Arc<Switchboard>,
    calls: AtomicU64,
}

impl Bus {
    /// How long a call can still be followed after it has ended.
    pub const LOG_LIFE: Duration = crate::backend::LOG_LIFE;

    pub(crate) fn new(backend: impl Backend + 'static, switchboard: Arc<Switchboard>) -> Self {
        Self(Arc::new(Inner { backend: Box::new(backend), switchboard, calls: AtomicU64::new(1) }))
    }

    pub(crate) fn backend(&self) -> &dyn Backend {
        &*self.0.backend
    }

    pub(crate) fn switchboard(&self) -> &Arc<Switchboard> {
        &self.0.switchboard
    }

    pub(crate) fn seal(&self) -> &crate::seal::Seal {
        &self.0.switchboard.seal
    }

    pub fn id(&self) -> ProcessId {
        self.0.switchboard.id
    }

    /// Why calls cannot be taken just now, if they cannot.
    pub fn health(&self) -> Fallible<()> {
        self.backend().health()
    }

    /// Whether the bus ends with this process.
    pub fn is_private(&self) -> bool {
        self.backend().is_private()
    }

    /// Waits until the bus is usable, or gives the reason why it is not after `patience`.
    pub async fn ready(&self, patience: Duration) -> Fallible<()> {
        let wait = async {
            while self.health().is_err() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(patience, wait).await.or_else(|_| self.health())
    }

    /// Starts queueing a call. A refusal arrives through the [`Pending`], like any other end.
    pub fn submit(&self, server: &ServerName, terms: &Terms, call: Call, admission: Admission) -> Pending {
        let id = CallId(self.id(), self.0.calls.fetch_add(1, Ordering::Relaxed));
        let partitions = terms.partitions.max(1);
        let mut queue = QueueId { server: server.clone(), partition: 0 };
        if partitions > 1 {
            let near = admission.session.and_then(|it| self.backend().partition_near(&queue, partitions, it));
            queue.partition = near.unwrap_or((id.1 % u64::from(partitions)) as u16);
        }
        let pending = Pending::submitted(self.clone(), id, queue);
        let max_waiting = terms.max_queue.div_ceil(partitions.into());
        self.backend().submit(Submission { id, call, admission, max_waiting, mailbox: pending.mailbox() });
        pending
    }

    /// Reads the events after `position` of a call that any gateway submitted, as far as they were
    /// [kept](crate::Keep).
    pub fn follow(&self, ticket: Ticket, position: Position) -> Pending {
        Pending::followed(self.clone(), ticket, position)
    }

    /// The kept events of a call after `position`, a page at a time, and whether the call is still running.
    pub async fn events(
        &self,
        ticket: &Ticket,
        position: Position,
    ) -> Fallible<(Vec<(Position, crate::Event)>, bool)> {
        self.backend().read_log(ticket, position).await.map(|page| (page.events, page.live))
    }

    /// The checks of [`submit`](Self::submit), for a request that is not queued.
    pub async fn admit(&self, admission: &Admission) -> Result<(), Refusal> {
        self.backend().admit(admission).await
    }

    /// Starts taking a server's calls, at most `slots` at a time.
    pub fn consume(&self, server: &ServerName, partitions: u16, slots: usize) -> Consumer {
        Consumer::start(self, server, partitions, slots)
    }

    /// Passes a caller's answer to the worker that asked. It counts only if the call is of `session`.
    pub async fn answer(
        &self,
        question: QuestionId,
        session: Option<SessionId>,
        body: Result<Json, Json>,
    ) -> Fallible<()> {
        self.backend()
            .post(question.0, Letter::Answer { question: question.1, session, body })
            .await
            .map(drop)
    }

    /// Passes a POST to the gateway that holds its session's stream. Says whether that one is there.
    pub async fn relay(&self, to: ProcessId, relay: Relay) -> Fallible<bool> {
        self.backend().post(to, Letter::Relay(relay)).await
    }

    /// The POSTs that are relayed to this process. Only the latest receiver gets them.
    pub fn relays(&self) -> mpsc::Receiver<Relay> {
        self.switchboard().open_relays()
    }

    pub async fn announce(&self, notice: Notice) -> Fallible<()> {
        self.backend().announce(notice).await
    }

    /// The notices from now on, this process's own included. A receiver that lags must resynchronise.
    pub fn notices(&self) -> broadcast::Receiver<Notice> {
        self.switchboard().notices.subscribe()
    }

    pub async fn depth(&self, server: &ServerName, partitions: u16) -> Fallible<Depth> {
        let mut total = Depth::default();
        for queue in QueueId::all(server, partitions) {
            let depth = self.backend().depth(&queue).await?;
            total.waiting += depth.waiting;
            total.running += depth.running;
            total.oldest = total.oldest.max(depth.oldest);
        }
        Ok(total)
    }
}
