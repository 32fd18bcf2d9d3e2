//! A consumer, as a back end sees it: how many calls it has room for, and where they go.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::outbox::{Outbox, Receipt};
use super::pace::Pace;
use crate::share::{Charge, Place, Places};
use crate::stored::{Call, Party};

/// How many calls one consumer holds without a slot, while they wait for a person.
const MAX_ASIDE: usize = 1000;

/// The slots of one consumer on one partition.
pub(crate) struct ConsumerSlots {
    count: usize,
    /// The calls that it holds, those that stand aside included.
    taken: AtomicUsize,
    aside: Places,
    pace: Mutex<Pace>,
    paused: AtomicBool,
    closed: AtomicBool,
    changed: Notify,
    /// There may be calls to collect, such as one that another worker has handed over.
    pub(crate) collect: Arc<Notify>,
    on_call: Box<dyn Fn(ClaimedCall) + Send + Sync>,
}

/// A call that a back end has delivered to this process.
pub(crate) struct ClaimedCall {
    pub(crate) call: Arc<Call>,
    pub(crate) receipt: Receipt,
    /// The time from queueing to delivery.
    pub(crate) waited: Duration,
    pub(crate) outbox: Arc<dyn Outbox>,
    pub(crate) slot: Slot,
    /// For large parameters that have come from another process.
    pub(crate) charge: Option<Charge>,
}

/// Is freed when dropped.
pub(crate) struct Slot(pub(crate) Arc<ConsumerSlots>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Ordering::AcqRel);
        self.0.changed.notify_waiters();
    }
}

impl ConsumerSlots {
    pub(crate) fn new(count: usize, on_call: impl Fn(ClaimedCall) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            count,
            taken: AtomicUsize::new(0),
            aside: Places::default(),
            pace: Mutex::default(),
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
        if self.paused.load(Ordering::Acquire) || self.is_closed() {
            0
        } else {
            self.count + self.aside.taken()
        }
    }

    pub(crate) fn room(&self) -> usize {
        self.capacity().saturating_sub(self.taken.load(Ordering::Acquire))
    }

    /// How many of its free slots can seem to be taken without harm.
    pub(crate) fn leeway(&self) -> usize {
        self.room() / 8
    }

    /// Whether it holds calls that must wait for a slot: those handed over, or collected out of turn.
    pub(crate) fn is_overfull(&self) -> bool {
        self.taken.load(Ordering::Acquire) > self.count + self.aside.taken()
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

    pub(crate) fn take(self: &Arc<Self>) -> Slot {
        self.taken.fetch_add(1, Ordering::AcqRel);
        Slot(self.clone())
    }

    pub(crate) fn deliver(&self, call: ClaimedCall) {
        (self.on_call)(call);
    }

    /// Lends a held call's slot to others, for as long as the place is kept.
    pub(crate) fn stand_aside(&self, party: Option<Party>) -> Option<Place> {
        let place = self.aside.take(party, MAX_ASIDE)?;
        self.changed.notify_waiters();
        Some(place)
    }

    /// Notes that a call has run, from `began` until now.
    pub(crate) fn note_run(&self, began: Instant) {
        let now = Instant::now();
        self.pace.lock().note(now - began, now);
    }

    /// For how long a call has lately held a slot. Zero if that is not known.
    pub(crate) fn pace(&self) -> Duration {
        self.pace.lock().mean()
    }
}
