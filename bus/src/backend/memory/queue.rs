//! One queue in memory, and its consumers.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::destinations::Destinations;
use super::lanes::Lanes;
use super::meter::Counted;
use crate::admission::{Admission, Line, Refusal};
use crate::backend::outbox::{Outbox, Receipt, Report};
use crate::backend::slots::{ClaimedCall, ConsumerSlots};
use crate::backend::{Submission, Withdrawn};
use crate::error::Fallible;
use crate::room::{Purpose, Usage};
use crate::routing::{Buffered, Router};
use crate::stored::{Call, CallId, Carried, Depth, EntryId, Event, KeyedCall, ProcessId};

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    arrived: Notify,
}

#[derive(Default)]
struct State {
    serial: u64,
    waiting: BTreeMap<EntryId, QueuedCall>,
    lanes: Lanes,
    /// Each with the process that holds it.
    running: foldhash::HashMap<EntryId, (QueuedCall, ProcessId)>,
    consumers: Vec<Weak<MemoryConsumer>>,
}

struct QueuedCall {
    id: CallId,
    call: Arc<Call>,
    queued: Instant,
    attempt: u32,
    _counted: Counted,
}

struct MemoryConsumer {
    process: Arc<Router>,
    queue: Arc<Queue>,
    slots: Arc<ConsumerSlots>,
    destinations: Arc<Destinations>,
    /// Receipts need one, but nothing here reads it.
    name: Arc<str>,
}

impl Queue {
    /// Queues a call if `admit` lets it. `admit` is told whether its key and the queue do.
    pub(super) fn submit(
        &self,
        submission: Submission,
        destinations: &Destinations,
        usage: Usage,
        admit: impl FnOnce(&Admission, Result<(), Refusal>) -> Result<(), Refusal>,
    ) {
        let Submission { id, call, admission, max_waiting, replies, .. } = submission;
        let mut state = self.state.lock();
        let mut key = call.key().map(|key| (key, destinations.keys.lock()));
        let verdict = match key.as_mut().and_then(|(key, keys)| keys.find(key.id)) {
            Some(earlier) => Err(Refusal::KeyTaken(earlier.into())),
            None => state.admit(&call, max_waiting, usage),
        };
        if let Err(refusal) = admit(&admission, verdict) {
            return replies.set_entry(Err(refusal));
        }

        state.serial += 1;
        let entry = EntryId(0, state.serial);
        if let Some((key, keys)) = &mut key {
            let deadline = SystemTime::now() + call.timeout();
            let keyed = KeyedCall { ticket: replies.ticket_for(id, entry), request: key.request, deadline };
            keys.open(key.id, keyed, call.timeout(), key.life(), &destinations.meter);
        }
        drop(key);
        let _counted = destinations.meter.count(call.size());
        state.add(
            entry,
            QueuedCall { id, call: Arc::new(call), queued: Instant::now(), attempt: 1, _counted },
        );
        replies.set_entry(Ok(entry));
        drop(state);
        self.arrived.notify_waiters();
    }

    pub(super) async fn consume(
        self: Arc<Self>,
        process: Arc<Router>,
        slots: Arc<ConsumerSlots>,
        destinations: Arc<Destinations>,
    ) {
        let consumer = Arc::new(MemoryConsumer {
            process,
            queue: self.clone(),
            slots: slots.clone(),
            destinations,
            name: "".into(),
        });
        self.state.lock().add_consumer(&consumer);
        while !slots.is_finished() {
            let arrived = self.arrived.notified();
            while slots.room() > 0 && consumer.claim(State::take_next) {}
            tokio::select! {
                biased;
                () = arrived, if slots.room() > 0 => {}
                () = slots.await_room(), if slots.room() == 0 => {}
                () = slots.until(|| slots.is_finished()) => {}
            }
        }
    }

    /// `conclude` is told whether the call may have run, before any reader can find it gone.
    pub(super) fn withdraw(&self, entry: EntryId, conclude: impl FnOnce(bool)) -> Withdrawn {
        let mut state = self.state.lock();
        conclude(state.waiting.get(&entry).is_none_or(|waiting| waiting.attempt > 1));
        if let Some(waiting) = state.waiting.remove(&entry) {
            state.lanes.remove(waiting.call.party(), entry);
            return Withdrawn { may_have_run: waiting.attempt > 1, holder: None, call: Some(waiting.call) };
        }
        let (running, holder) = state.running.remove(&entry).unzip();
        Withdrawn { may_have_run: true, holder, call: running.map(|running| running.call) }
    }

    pub(super) fn contains(&self, entry: EntryId) -> bool {
        let state = self.state.lock();
        state.waiting.contains_key(&entry) || state.running.contains_key(&entry)
    }

    pub(super) fn depth(&self) -> Depth {
        let state = self.state.lock();
        let oldest = state.waiting.values().next().map(|first| first.queued.elapsed()).unwrap_or_default();
        Depth { waiting: state.waiting.len() as u64, running: state.running.len() as u64, oldest }
    }
}

impl State {
    fn add_consumer(&mut self, consumer: &Arc<MemoryConsumer>) {
        self.consumers.retain(|consumer| consumer.strong_count() > 0);
        self.consumers.push(Arc::downgrade(consumer));
    }

    fn consumers(&self) -> impl Iterator<Item = Arc<MemoryConsumer>> {
        self.consumers.iter().filter_map(Weak::upgrade)
    }

    fn admit(&self, call: &Call, max_waiting: usize, usage: Usage) -> Result<(), Refusal> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        // Calls that a free slot is about to take do not count as waiting.
        let free_slots: usize = self.consumers().map(|consumer| consumer.slots.room()).sum();
        let waiting = self.waiting.len().saturating_sub(free_slots);
        let (own, other_parties) = self.lanes.share_of(call.party());
        let line = Line {
            waiting,
            own: own.min(waiting),
            other_parties,
            slots: self.consumers().map(|consumer| consumer.slots.capacity()).sum(),
            pace: self.consumers().map(|consumer| consumer.slots.pace()).max().unwrap_or_default(),
            is_short_of_memory: !usage.allows(Purpose::Waiting, 0),
        };
        line.admit(max_waiting, call.timeout())
    }

    fn add(&mut self, entry: EntryId, queued: QueuedCall) {
        self.lanes.insert(queued.call.party(), entry);
        self.waiting.insert(entry, queued);
    }

    fn take_next(&mut self) -> Option<(EntryId, QueuedCall)> {
        self.waiting.remove_entry(&self.lanes.pop()?)
    }
}

impl MemoryConsumer {
    /// Delivers the call that `pick` takes out of the queue. Says whether it found one.
    fn claim(self: &Arc<Self>, pick: impl FnOnce(&mut State) -> Option<(EntryId, QueuedCall)>) -> bool {
        let mut state = self.queue.state.lock();
        let Some((entry, queued)) = pick(&mut state) else { return false };
        let receipt = Receipt {
            call: queued.id,
            entry,
            holder: self.name.clone(),
            attempt: queued.attempt,
            parcel: None,
        };
        let call = queued.call.clone();
        let waited = queued.queued.elapsed();
        state.running.insert(entry, (queued, self.process.id));
        let slot = self.slots.take();
        drop(state);
        self.slots.deliver(ClaimedCall { call, receipt, waited, outbox: self.clone(), slot, charge: None });
        true
    }
}

#[async_trait]
impl Outbox for MemoryConsumer {
    fn report(&self, receipt: &Receipt, report: Report) {
        match report {
            Report::Event(report) => {
                self.destinations.keep(receipt.call, &report, &self.process);
                if matches!(report.event, Event::Outcome(_)) {
                    self.queue.state.lock().running.remove(&receipt.entry);
                }
                if let Some(gateway) = self.destinations.process(receipt.call.origin()) {
                    let event = Carried::Whole(report.event);
                    gateway.deliver_event(
                        receipt.call,
                        Buffered { position: report.position, event, charge: report.charge },
                    );
                }
            }
            Report::Release { attempt } => {
                let mut state = self.queue.state.lock();
                if let Some((queued, _)) = state.running.remove(&receipt.entry) {
                    state.add(receipt.entry, QueuedCall { attempt, ..queued });
                    self.queue.arrived.notify_waiters();
                }
            }
        }
    }

    async fn hand_over(&self, receipt: &Receipt, to: ProcessId) -> Fallible<bool> {
        let takes_it = |consumer: &Arc<Self>| consumer.process.id == to && consumer.slots.capacity() > 0;
        let Some(other) = self.queue.state.lock().consumers().find(takes_it) else { return Ok(false) };
        other.claim(|state| state.running.remove(&receipt.entry).map(|(queued, _)| (receipt.entry, queued)));
        Ok(true)
    }
}
