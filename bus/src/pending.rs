//! A gateway's end of a call.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::{Failure, Outcome, Reason};

use crate::letter::Letter;
use crate::mailbox::Mailbox;
use crate::queue::QueueId;
use crate::{Bus, CallId, Event, Position, Refusal, Ticket};

/// A log is polled, quickly at first. Following is rare, and polling needs no state in any other process.
const POLL: std::ops::Range<Duration> = Duration::from_millis(5)..Duration::from_millis(250);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Update {
    pub position: Position,
    pub event: Event,
}

/// The events of one call, each once and in order. Dropping it leaves the call running.
pub struct Pending {
    bus: Bus,
    id: CallId,
    mailbox: Arc<Mailbox>,
    /// Set where the events come from the log rather than from this process's inbox.
    followed: Option<Ticket>,
    /// Under a later lineage, the bus's word that the call never started cannot be trusted.
    lineage: u64,
}

impl Pending {
    pub(crate) fn submitted(bus: Bus, id: CallId, queue: QueueId) -> Self {
        let mailbox = Arc::new(Mailbox::new(queue, Position::default()));
        bus.switchboard().submitted.lock().insert(id.1, mailbox.clone());
        Self { lineage: bus.backend().lineage(), bus, id, mailbox, followed: None }
    }

    pub(crate) fn followed(bus: Bus, ticket: Ticket, position: Position) -> Self {
        let mailbox = Arc::new(Mailbox::new(ticket.queue.clone(), position));
        mailbox.decide(Ok(ticket.entry));
        *bus.switchboard().followed.lock().entry(ticket.queue.clone()).or_default() += 1;
        Self { lineage: bus.backend().lineage(), bus, id: ticket.call, mailbox, followed: Some(ticket) }
    }

    pub(crate) fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }

    pub fn id(&self) -> CallId {
        self.id
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.mailbox.entry(), Some(Ok(_)))
    }

    fn try_next(&mut self) -> Option<Result<Update, Refusal>> {
        Some(self.mailbox.pop()?.map(|(position, mut event)| {
            if let Event::Outcome(Outcome::Failed(failure)) = &mut event {
                failure.may_have_run |= self.bus.backend().lineage() != self.lineage;
            }
            Update { position, event }
        }))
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
                None => self.mailbox.news.notified().await,
            }
        }
    }

    async fn await_log(&self, ticket: &Ticket) {
        let mut pause = POLL.start;
        let last = self.mailbox.last();
        loop {
            match self.bus.backend().read_log(ticket, last).await {
                Ok(page) if !page.events.is_empty() => {
                    return page
                        .events
                        .into_iter()
                        .for_each(|(position, event)| self.mailbox.push(position, event));
                }
                Ok(page) if !page.live && last < Position::LAST => {
                    let lost = Failure::maybe_run(
                        Reason::OutcomeUnknown,
                        "the call has ended, and its answer was not kept",
                    );
                    return self.mailbox.push(Position::LAST, Event::Outcome(lost.into()));
                }
                _ => tokio::time::sleep(pause).await,
            }
            pause = (pause * 2).min(POLL.end);
        }
    }

    /// Waits until the call is queued or refused. Cancel-safe.
    pub async fn ticket(&self) -> Result<Ticket, Refusal> {
        self.mailbox.ticket(self.id).await
    }

    /// Stops the call wherever it is, and says whether it may have run. One that was still waiting
    /// never starts.
    /// `outcome` is what the audit trail is to show.
    pub fn cancel(&self, outcome: Outcome) -> impl Future<Output = Result<bool, Refusal>> + use<> {
        let (bus, id, mailbox, lineage) = (self.bus.clone(), self.id, self.mailbox.clone(), self.lineage);
        async move {
            let ticket = mailbox.ticket(id).await?;
            let Ok(withdrawn) = bus.backend().withdraw(&ticket).await else { return Ok(true) };
            if let Some(entry) = withdrawn.call.and_then(|call| call.audited(&outcome, None)) {
                let _ = bus.audit(&[*entry]).await;
            }
            if let Some(holder) = withdrawn.holder {
                // If the letter is lost, the worker stops the call at its deadline.
                let _ = bus.backend().post(holder, Letter::Cancel(id)).await;
            }
            Ok(withdrawn.may_have_run
                || mailbox.last() != Position::default()
                || bus.backend().lineage() != lineage)
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let switchboard = self.bus.switchboard();
        match self.followed.take() {
            None => drop(switchboard.submitted.lock().remove(&self.id.1)),
            Some(ticket) => {
                if let Entry::Occupied(mut count) = switchboard.followed.lock().entry(ticket.queue) {
                    *count.get_mut() -= 1;
                    if *count.get() == 0 {
                        count.remove();
                    }
                }
            }
        }
    }
}
