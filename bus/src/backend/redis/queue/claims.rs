//! The calls that a worker claims from one queue under one lease, and how they start.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mcpq_protocol::{Failure, Reason};
use tokio::time::Instant;

use super::download::Download;
use super::handle::QueueHandle;
use super::lease::{LEASE_LIFE, Lease};
use super::recovery;
use crate::backend::outbox::Receipt;
use crate::backend::redis::connection::fault::Fault;
use crate::backend::redis::shards::{DedicatedConnection, Shard};
use crate::backend::slots::{ClaimedCall, ConsumerSlots};
use crate::concern::Concern;
use crate::routing::Router;
use crate::share::movable;
use crate::stored::{Call, Enqueued, EntryId};

pub(super) const CLOSING_POLL: Duration = Duration::from_millis(5);

/// What a queue's reader and its collector share. They run in one task.
pub(super) struct Claims {
    pub(super) process: Arc<Router>,
    pub(super) queue: Arc<QueueHandle>,
    pub(super) slots: Arc<ConsumerSlots>,
    pub(super) lease: Lease,
    /// The collector may be about to start calls, so the reader must go on renewing the lease.
    pub(super) is_collecting: AtomicBool,
    /// The reader has stopped renewing it.
    pub(super) is_falling_asleep: AtomicBool,
}

/// A connection on which calls are claimed, and what is known through it.
pub(super) struct ConsumerConnection {
    pub(super) connection: DedicatedConnection,
    /// `None` until the lease has been renewed on it.
    pub(super) renewal: Option<Renewal>,
    /// Whether calls may be waiting in lanes.
    pub(super) has_turns: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Renewal {
    pub(super) sent: Instant,
    /// What Redis's clock said.
    pub(super) redis_time: Duration,
    /// The slots that it declared.
    pub(super) slots: usize,
}

impl ConsumerConnection {
    pub(super) async fn open(shard: &Shard, given: Option<DedicatedConnection>) -> Result<Self, Fault> {
        let connection = match given {
            Some(connection) => connection,
            None => shard.dedicated().await?,
        };
        Ok(Self { connection, renewal: None, has_turns: false })
    }
}

impl Claims {
    pub(super) fn new(process: Arc<Router>, queue: Arc<QueueHandle>, slots: Arc<ConsumerSlots>) -> Self {
        Self {
            lease: Lease::new(process.id),
            process,
            queue,
            slots,
            is_collecting: false.into(),
            is_falling_asleep: false.into(),
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.slots.is_finished() && self.holds_nothing()
    }

    pub(super) fn holds_nothing(&self) -> bool {
        !self.queue.held.lock().values().any(|holder| self.lease.owns(holder))
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_falling_asleep.load(Ordering::Relaxed) || self.is_done()
    }

    pub(super) async fn count_replicas(&self, consumer: &mut ConsumerConnection) -> Result<(), Fault> {
        let inbox = &self.queue.inbox;
        inbox.replicas.count(&inbox.shard, &mut consumer.connection, &self.queue.leases).await
    }

    pub(super) fn decode(
        &self,
        entry: EntryId,
        attempt: u32,
        payload: &[u8],
        holder: &Arc<str>,
    ) -> Option<(Receipt, Call)> {
        // One that cannot be read stays where it is, until its gateway withdraws it at its deadline.
        let Enqueued(id, call, parcel) = self.queue.decode(payload)?;
        Some((Receipt { call: id, entry, holder: holder.clone(), attempt, parcel }, call))
    }

    /// Starts all of the calls, or none.
    pub(super) async fn start(
        &self,
        consumer: &mut ConsumerConnection,
        mut calls: Vec<(Receipt, Call)>,
    ) -> Result<(), Fault> {
        let inbox = &self.queue.inbox;
        if inbox.waits_for_replicas && calls.iter().any(|(_, call)| !call.retry_safe) {
            if inbox.survey.lock().cannot_wait {
                for (receipt, call) in calls.extract_if(.., |(_, call)| !call.retry_safe) {
                    let refusal = Failure::not_run(Reason::Unavailable, Concern::CannotWait.to_string());
                    recovery::end(&self.queue, &receipt, &call, refusal.into());
                }
            } else {
                inbox.replicas.confirm(&inbox.shard, &mut consumer.connection, &self.queue.leases).await?;
            }
        }
        // After a freeze, their callers may have been told that the worker is gone.
        let Some(renewal) = consumer.renewal.filter(|renewal| renewal.sent.elapsed() < LEASE_LIFE) else {
            return Err(Fault::refused("the lease has lapsed"));
        };
        let now = renewal.redis_time + renewal.sent.elapsed();
        let holds = calls.iter().map(|(receipt, _)| (receipt.entry, receipt.holder.clone()));
        self.queue.held.lock().extend(holds);
        for (receipt, call) in calls {
            let waited = now.saturating_sub(Duration::from_millis(receipt.entry.0));
            let (queue, slot) = (self.queue.clone(), self.slots.take());
            if let Some(parcel) = receipt.parcel {
                let budget = self.process.budgets.calls.clone();
                tokio::spawn(movable(Download { queue, budget, slot, receipt, call, waited }.run(parcel)));
            } else {
                self.slots.deliver(ClaimedCall {
                    call: Arc::new(call),
                    receipt,
                    waited,
                    outbox: queue,
                    slot,
                    charge: None,
                });
            }
        }
        Ok(())
    }
}
