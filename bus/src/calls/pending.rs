//! A gateway's end of a call.

use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::{Failure, Outcome, Reason};

use crate::admission::Refusal;
use crate::backend::Backend;
use crate::routing::ReplyBuffer;
use crate::stored::{CallId, Event, InboxMessage, Position, QueueId, Ticket};

/// A log is polled, quickly at first. Following is rare, and polling needs no state in any other process.
const POLL: std::ops::Range<Duration> = Duration::from_millis(5)..Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update {
    pub position: Position,
    pub event: Event,
}

/// The events of one call, each once and in order. Dropping it leaves the call running.
pub struct Pending {
    backend: Arc<dyn Backend>,
    id: CallId,
    replies: Arc<ReplyBuffer>,
    /// Set where the events come from the log rather than from this process's inbox.
    followed: Option<Ticket>,
    /// Under a later incarnation, the bus's word that the call never started cannot be trusted.
    incarnation: u64,
}

impl Pending {
    pub(crate) fn submitted(backend: Arc<dyn Backend>, id: CallId, queue: QueueId) -> Self {
        let replies = Arc::new(ReplyBuffer::new(queue, Position::default()));
        backend.router().add_submitted(id, replies.clone());
        Self { incarnation: backend.incarnation(), backend, id, replies, followed: None }
    }

    pub(crate) fn followed(backend: Arc<dyn Backend>, ticket: Ticket, position: Position) -> Self {
        let replies = Arc::new(ReplyBuffer::new(ticket.queue.clone(), position));
        replies.set_entry(Ok(ticket.entry));
        backend.router().add_followed(ticket.queue.clone());
        Self { incarnation: backend.incarnation(), backend, id: ticket.call, replies, followed: Some(ticket) }
    }

    pub(crate) fn replies(&self) -> Arc<ReplyBuffer> {
        self.replies.clone()
    }

    pub fn id(&self) -> CallId {
        self.id
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.replies.entry(), Some(Ok(_)))
    }

    fn try_next(&mut self) -> Option<Result<Update, Refusal>> {
        let (position, mut event) = match self.replies.pop()? {
            Ok(next) => next,
            Err(refusal) => return Some(Err(refusal)),
        };
        if let Event::Outcome(Outcome::Failed(failure)) = &mut event {
            failure.may_have_run |= self.backend.incarnation() != self.incarnation;
        }
        Some(Ok(Update { position, event }))
    }

    /// The next event. Never resolves after the outcome. Cancel-safe.
    pub async fn next(&mut self) -> Result<Update, Refusal> {
        loop {
            if let Some(update) = self.try_next() {
                return update;
            }
            match &self.followed {
                // Boxed, so that the rare case does not enlarge every call's future.
                Some(ticket) => Box::pin(self.await_log(ticket)).await,
                None => self.replies.updated.notified().await,
            }
        }
    }

    async fn await_log(&self, ticket: &Ticket) {
        let mut pause = POLL.start;
        let last = self.replies.last();
        loop {
            match self.backend.read_log(ticket, last).await {
                Ok(page) if !page.events.is_empty() => {
                    for (position, event) in page.events {
                        self.replies.push(position, event);
                    }
                    return;
                }
                Ok(page) if !page.live && last < Position::LAST => {
                    let lost = Failure::maybe_run(
                        Reason::OutcomeUnknown,
                        "the call has ended, and its answer was not kept",
                    );
                    return self.replies.push(Position::LAST, Event::Outcome(lost.into()));
                }
                _ => tokio::time::sleep(pause).await,
            }
            pause = (pause * 2).min(POLL.end);
        }
    }

    /// Waits until the call is queued or refused. Cancel-safe.
    pub async fn ticket(&self) -> Result<Ticket, Refusal> {
        self.replies.ticket(self.id).await
    }

    /// Stops the call wherever it is, and says whether it may have run. One that was still waiting
    /// never starts.
    /// `outcome` is what the audit trail is to show.
    pub fn cancel(&self, outcome: Outcome) -> impl Future<Output = Result<bool, Refusal>> + use<> {
        let Self { id, incarnation, .. } = *self;
        let backend = self.backend.clone();
        let replies = self.replies.clone();
        async move {
            let ticket = replies.ticket(id).await?;
            let Ok(withdrawn) = backend.withdraw(&ticket).await else { return Ok(true) };
            if let Some(entry) = withdrawn.call.and_then(|call| call.audit_entry(&outcome, None)) {
                let _ = backend.append_audit(&[*entry]).await;
            }
            if let Some(holder) = withdrawn.holder {
                // If the message is lost, the worker stops the call at its deadline.
                let _ = backend.post(holder, InboxMessage::Cancel(id)).await;
            }
            let has_events = replies.last() != Position::default();
            Ok(withdrawn.may_have_run || has_events || backend.incarnation() != incarnation)
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        match &self.followed {
            None => self.backend.router().remove_submitted(self.id),
            Some(ticket) => self.backend.router().remove_followed(&ticket.queue),
        }
    }
}
