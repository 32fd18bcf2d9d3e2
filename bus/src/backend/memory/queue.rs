//! One queue in memory, and its consumers.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::audit::Backlogs;
use super::expiring::Expiring;
use crate::admission::{Admission, Refusal};
use crate::backend::outbox::{Outbox, Receipt, Report};
use crate::backend::slots::ConsumerSlots;
use crate::backend::{Submission, Withdrawn};
use crate::error::Fallible;
use crate::routing::Router;
use crate::stored::{Call, CallId, Depth, EntryId, Event, InboxMessage, Position, ProcessId};

/// Where the events of every queue's calls go: to processes, to logs and to the audit trail.
#[derive(Default)]
pub(super) struct Destinations {
    pub(super) processes: RwLock<Vec<Weak<Router>>>,
    pub(super) logs: Mutex<Expiring<CallId, Vec<(Position, Event)>>>,
    pub(super) audit: Backlogs,
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    arrived: Notify,
}

#[derive(Default)]
struct State {
    serial: u64,
    waiting: BTreeMap<EntryId, QueuedCall>,
    /// Each with the process that holds it.
    running: foldhash::HashMap<EntryId, (QueuedCall, ProcessId)>,
    consumers: Vec<Weak<MemoryConsumer>>,
}

struct QueuedCall {
    id: CallId,
    call: Arc<Call>,
    queued: Instant,
    attempt: u32,
}

struct MemoryConsumer {
    process: ProcessId,
    queue: Arc<Queue>,
    slots: Arc<ConsumerSlots>,
    destinations: Arc<Destinations>,
    /// Receipts need one, but nothing here reads it.
    name: Arc<str>,
}

impl Destinations {
    /// Says whether the process is there.
    pub(super) fn post(&self, to: ProcessId, message: InboxMessage) -> bool {
        let process = self.processes.read().iter().filter_map(Weak::upgrade).find(|process| process.id == to);
        let Some(process) = process else { return false };
        process.deliver(message);
        true
    }
}

impl Queue {
    /// Queues a call if `admit` lets it. `admit` is told whether there is room.
    pub(super) fn submit(
        &self,
        submission: Submission,
        admit: impl FnOnce(&Admission, bool) -> Result<(), Refusal>,
    ) {
        let Submission { id, call, admission, max_waiting, replies } = submission;
        let mut state = self.state.lock();
        if let Err(refusal) = admit(&admission, state.has_room(max_waiting)) {
            return replies.set_entry(Err(refusal));
        }
        state.serial += 1;
        let entry = EntryId(0, state.serial);
        state
            .waiting
            .insert(entry, QueuedCall { id, call: Arc::new(call), queued: Instant::now(), attempt: 1 });
        replies.set_entry(Ok(entry));
        drop(state);
        self.arrived.notify_waiters();
    }

    pub(super) async fn consume(
        self: Arc<Self>,
        process: ProcessId,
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
            while slots.room() > 0 && consumer.claim(|state| state.waiting.pop_first()) {}
            tokio::select! {
                biased;
                () = arrived, if slots.room() > 0 => {}
                () = slots.await_room(), if slots.room() == 0 => {}
                () = slots.until(|| slots.is_finished()) => {}
            }
        }
    }

    pub(super) fn withdraw(&self, entry: EntryId) -> Withdrawn {
        let mut state = self.state.lock();
        if let Some(waiting) = state.waiting.remove(&entry) {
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

    /// Calls that a free slot is about to take do not count as waiting.
    fn has_room(&self, max_waiting: usize) -> bool {
        let free_slots = || self.consumers().map(|consumer| consumer.slots.room()).sum::<usize>();
        self.waiting.len() < max_waiting || self.waiting.len() < max_waiting + free_slots()
    }
}

impl MemoryConsumer {
    /// Delivers the call that `pick` takes out of the queue. Says whether it found one.
    fn claim(self: &Arc<Self>, pick: impl FnOnce(&mut State) -> Option<(EntryId, QueuedCall)>) -> bool {
        let mut state = self.queue.state.lock();
        let Some((entry, queued)) = pick(&mut state) else { return false };
        let receipt = Receipt { call: queued.id, entry, holder: self.name.clone(), attempt: queued.attempt };
        let call = queued.call.clone();
        let waited = queued.queued.elapsed();
        state.running.insert(entry, (queued, self.process));
        drop(state);
        self.slots.deliver(call, receipt, waited, self.clone());
        true
    }
}

#[async_trait]
impl Outbox for MemoryConsumer {
    fn report(&self, receipt: &Receipt, report: Report) {
        match report {
            Report::Event { position, event, keep, audit } => {
                if let Some(entry) = audit {
                    self.destinations.audit.append(&entry);
                }
                if keep.is_some() {
                    let mut logs = self.destinations.logs.lock();
                    let mut log = logs.take(&receipt.call).unwrap_or_default();
                    log.push((position, event.clone()));
                    logs.put(receipt.call, log, keep);
                }
                if matches!(event, Event::Outcome(_)) {
                    self.queue.state.lock().running.remove(&receipt.entry);
                }
                self.destinations
                    .post(receipt.call.origin(), InboxMessage::Event(receipt.call, position, event));
            }
            Report::Release { attempt } => {
                let mut state = self.queue.state.lock();
                if let Some((queued, _)) = state.running.remove(&receipt.entry) {
                    state.waiting.insert(receipt.entry, QueuedCall { attempt, ..queued });
                    self.queue.arrived.notify_waiters();
                }
            }
        }
    }

    async fn hand_over(&self, receipt: &Receipt, to: ProcessId) -> Fallible<bool> {
        let takes_it = |consumer: &Arc<Self>| consumer.process == to && consumer.slots.capacity() > 0;
        let Some(other) = self.queue.state.lock().consumers().find(takes_it) else { return Ok(false) };
        other.claim(|state| state.running.remove(&receipt.entry).map(|(queued, _)| (receipt.entry, queued)));
        Ok(true)
    }
}
