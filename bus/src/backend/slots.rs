//! A consumer, as a back end sees it: how many calls it has room for, and where they go.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::Notify;

use super::outbox::{Outbox, Receipt};
use crate::stored::Call;

/// The slots of one consumer on one partition.
pub(crate) struct ConsumerSlots {
    count: usize,
    taken: AtomicUsize,
    paused: AtomicBool,
    closed: AtomicBool,
    changed: Notify,
    /// There may be calls to collect, such as one that another worker has handed over.
    pub(crate) collect: Arc<Notify>,
    on_call: Box<dyn Fn(ClaimedCall) + Send + Sync>,
}

/// A call that a back end has delivered to this process. It has a slot until that is freed.
pub(crate) struct ClaimedCall {
    pub(crate) call: Arc<Call>,
    pub(crate) receipt: Receipt,
    /// The time from queueing to delivery.
    pub(crate) waited: Duration,
    pub(crate) outbox: Arc<dyn Outbox>,
    pub(crate) slots: Arc<ConsumerSlots>,
}

impl ConsumerSlots {
    pub(crate) fn new(count: usize, on_call: impl Fn(ClaimedCall) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            count,
            taken: AtomicUsize::new(0),
            paused: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            changed: Notify::new(),
            collect: Arc::default(),
            on_call: Box::new(on_call),
        })
    }

    pub(crate) fn pause(&self, paused: bool) {
        if self.paused.swap(paused, Ordering::AcqRel) != paused {
            self.changed.notify_waiters();
        }
    }

    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Release);
        self.changed.notify_waiters();
    }

    /// How many calls it is willing to hold.
    pub(crate) fn capacity(&self) -> usize {
        if self.paused.load(Ordering::Acquire) || self.is_closed() { 0 } else { self.count }
    }

    pub(crate) fn room(&self) -> usize {
        self.capacity().saturating_sub(self.taken.load(Ordering::Acquire))
    }

    /// Whether it holds calls that must wait for a slot: those handed over, or collected out of turn.
    pub(crate) fn is_overfull(&self) -> bool {
        self.taken.load(Ordering::Acquire) > self.count
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.is_closed() && self.taken.load(Ordering::Acquire) == 0
    }

    /// Waits for a free slot, or until it is finished. Cancel-safe.
    pub(crate) async fn await_room(&self) {
        self.until(|| self.room() > 0 || self.is_finished()).await;
    }

    /// Waits for a condition on these slots. Cancel-safe.
    pub(crate) async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    /// Gives the consumer a call that has waited for `waited`.
    pub(crate) fn deliver(
        self: &Arc<Self>,
        call: Arc<Call>,
        receipt: Receipt,
        waited: Duration,
        outbox: Arc<dyn Outbox>,
    ) {
        self.taken.fetch_add(1, Ordering::AcqRel);
        (self.on_call)(ClaimedCall { call, receipt, waited, outbox, slots: self.clone() });
    }

    pub(crate) fn free_slot(&self) {
        self.taken.fetch_sub(1, Ordering::AcqRel);
        self.changed.notify_waiters();
    }
}
