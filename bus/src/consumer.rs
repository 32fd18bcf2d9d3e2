//! A worker's end of a server's queue.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use mcpq_protocol::ServerName;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use crate::backend::{Outbox, Receipt};
use crate::queue::QueueId;
use crate::switchboard::Switchboard;
use crate::{Bus, Call, Delivery};

/// Takes calls while it has free slots. Its lease lives exactly as long as it does.
pub struct Consumer {
    deliveries: mpsc::UnboundedReceiver<Delivery>,
    intakes: Vec<Arc<Intake>>,
    tasks: JoinSet<()>,
}

impl Consumer {
    pub(crate) fn start(bus: &Bus, server: &ServerName, partitions: u16, slots: usize) -> Self {
        // Bounded by the slots: each delivery takes one before it enters the channel.
        let (sender, deliveries) = mpsc::unbounded_channel();
        let mut consumer = Self { deliveries, intakes: Vec::new(), tasks: JoinSet::new() };
        for queue in QueueId::all(server, partitions) {
            let intake = Arc::new(Intake {
                slots: slots.div_ceil(partitions.max(1).into()),
                taken: AtomicUsize::new(0),
                paused: AtomicBool::new(false),
                closed: AtomicBool::new(false),
                changed: Notify::new(),
                handed: Notify::new(),
                switchboard: bus.switchboard().clone(),
                sender: sender.clone(),
            });
            let mut intakes = bus.switchboard().intakes.lock();
            intakes.retain(|(_, intake)| intake.strong_count() > 0);
            intakes.push((queue.clone(), Arc::downgrade(&intake)));
            consumer.intakes.push(intake.clone());
            let bus = bus.clone();
            consumer.tasks.spawn(async move { bus.backend().consume(queue, intake).await });
        }
        consumer
    }

    /// The next call. Cancel-safe.
    pub async fn next(&mut self) -> Delivery {
        self.deliveries.recv().await.expect("the consumer holds a sender, through its intakes")
    }

    /// While paused it keeps its lease and its calls, and leaves new ones to other workers.
    pub fn pause(&self, paused: bool) {
        for intake in &self.intakes {
            if intake.paused.swap(paused, Ordering::AcqRel) != paused {
                intake.changed.notify_waiters();
            }
        }
    }

    /// Takes no more calls, and resolves once every one that it took has been reported.
    pub async fn close(mut self) {
        for intake in &self.intakes {
            intake.closed.store(true, Ordering::Release);
            intake.changed.notify_waiters();
        }
        loop {
            tokio::select! {
                Some(delivery) = self.deliveries.recv() => delivery.release(),
                ended = self.tasks.join_next() => if ended.is_none() { return },
            }
        }
    }
}

/// The slots of one consumer on one partition, as the back end sees them.
pub(crate) struct Intake {
    slots: usize,
    taken: AtomicUsize,
    paused: AtomicBool,
    closed: AtomicBool,
    changed: Notify,
    /// Another worker has handed this one a call.
    pub(crate) handed: Notify,
    pub(crate) switchboard: Arc<Switchboard>,
    sender: mpsc::UnboundedSender<Delivery>,
}

impl Intake {
    /// How many calls it is willing to hold.
    pub(crate) fn capacity(&self) -> usize {
        if self.paused.load(Ordering::Acquire) || self.is_closed() { 0 } else { self.slots }
    }

    pub(crate) fn room(&self) -> usize {
        self.capacity().saturating_sub(self.taken.load(Ordering::Acquire))
    }

    /// Whether it holds calls that must wait for a slot: those handed over, or collected out of turn.
    pub(crate) fn is_overfull(&self) -> bool {
        self.taken.load(Ordering::Acquire) > self.slots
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

    /// Waits for a condition on this intake. Cancel-safe.
    pub(crate) async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    /// Lends a call that has waited for `waited`.
    pub(crate) fn deliver(
        self: &Arc<Self>,
        call: Arc<Call>,
        receipt: Receipt,
        waited: Duration,
        outbox: Arc<dyn Outbox>,
    ) {
        self.taken.fetch_add(1, Ordering::AcqRel);
        let delivery = Delivery::new(call, receipt, waited, outbox, self.clone());
        if self.capacity() == 0 {
            delivery.release();
        } else if let Err(unsent) = self.sender.send(delivery) {
            unsent.0.release();
        }
    }

    pub(crate) fn free_slot(&self) {
        self.taken.fetch_sub(1, Ordering::AcqRel);
        self.changed.notify_waiters();
    }
}
