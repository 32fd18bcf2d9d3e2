//! Queues, logs and letters in memory.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Memory;
use crate::backend::{Fallible, LogPage, Outbox, Queues, Receipt, Report, Submission, Withdrawn};
use crate::consumer::Intake;
use crate::letter::Letter;
use crate::queue::{EntryId, QueueId};
use crate::{Admission, Call, CallId, Depth, Event, Notice, Position, ProcessId, Refusal, SessionId, Ticket};

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    arrived: Notify,
}

#[derive(Default)]
struct State {
    serial: u64,
    waiting: BTreeMap<EntryId, Entry>,
    running: foldhash::HashMap<EntryId, (Entry, ProcessId)>,
    consumers: Vec<Weak<Lender>>,
}

struct Entry {
    id: CallId,
    call: Arc<Call>,
    queued: Instant,
    attempt: u32,
}

/// One consumer's access to a queue.
struct Lender {
    memory: Memory,
    queue: Arc<Queue>,
    intake: Arc<Intake>,
    name: Arc<str>,
}

impl Memory {
    fn queue(&self, id: &QueueId) -> Arc<Queue> {
        let known = self.0.queues.read().get(id).cloned();
        known.unwrap_or_else(|| self.0.queues.write().entry(id.clone()).or_default().clone())
    }
}

impl State {
    fn consumers(&self) -> impl Iterator<Item = Arc<Lender>> {
        self.consumers.iter().filter_map(Weak::upgrade)
    }

    fn has_room(&self, max_waiting: usize) -> bool {
        let room = || self.consumers().map(|lender| lender.intake.room()).sum::<usize>();
        self.waiting.len() < max_waiting || self.waiting.len() < max_waiting + room()
    }
}

impl Lender {
    /// Lends the entry that `pick` takes out of the queue, if it finds one.
    fn lend(self: &Arc<Self>, pick: impl FnOnce(&mut State) -> Option<(EntryId, Entry)>) -> bool {
        let mut state = self.queue.state.lock();
        let Some((id, entry)) = pick(&mut state) else { return false };
        let receipt =
            Receipt { call: entry.id, entry: id, holder: self.name.clone(), attempt: entry.attempt };
        let (call, waited) = (entry.call.clone(), entry.queued.elapsed());
        state.running.insert(id, (entry, self.intake.switchboard.id));
        drop(state);
        self.intake.deliver(call, receipt, waited, self.clone());
        true
    }
}

#[async_trait]
impl Queues for Memory {
    fn submit(&self, Submission { id, call, admission, max_waiting, mailbox }: Submission) {
        let queue = self.queue(&mailbox.queue);
        let mut state = queue.state.lock();
        mailbox.decide(self.check(&admission, state.has_room(max_waiting)).map(|()| {
            state.serial += 1;
            let place = EntryId(0, state.serial);
            state
                .waiting
                .insert(place, Entry { id, call: Arc::new(call), queued: Instant::now(), attempt: 1 });
            place
        }));
        drop(state);
        queue.arrived.notify_waiters();
    }

    fn partition_near(&self, _: &QueueId, _: u16, _: SessionId) -> Option<u16> {
        None
    }

    async fn admit(&self, admission: &Admission) -> Result<(), Refusal> {
        self.check(admission, true)
    }

    async fn consume(&self, queue: QueueId, intake: Arc<Intake>) {
        let queue = self.queue(&queue);
        let lender = Arc::new(Lender {
            memory: self.clone(),
            queue: queue.clone(),
            intake: intake.clone(),
            name: "".into(),
        });
        {
            let consumers = &mut queue.state.lock().consumers;
            consumers.retain(|consumer| consumer.strong_count() > 0);
            consumers.push(Arc::downgrade(&lender));
        }
        while !intake.is_finished() {
            let arrived = queue.arrived.notified();
            while intake.room() > 0 && lender.lend(|state| state.waiting.pop_first()) {}
            tokio::select! {
                biased;
                () = arrived, if intake.room() > 0 => {}
                () = intake.await_room(), if intake.room() == 0 => {}
                () = intake.until(|| intake.is_finished()) => {}
            }
        }
    }

    async fn withdraw(&self, ticket: &Ticket) -> Fallible<Withdrawn> {
        let queue = self.queue(&ticket.queue);
        let mut state = queue.state.lock();
        Ok(match state.waiting.remove(&ticket.entry) {
            Some(entry) => {
                Withdrawn { may_have_run: entry.attempt > 1, holder: None, call: Some(entry.call) }
            }
            None => {
                let (entry, holder) = state.running.remove(&ticket.entry).unzip();
                Withdrawn { may_have_run: true, holder, call: entry.map(|entry| entry.call) }
            }
        })
    }

    async fn read_log(&self, ticket: &Ticket, after: Position) -> Fallible<LogPage> {
        // Before the log, because an outcome is logged before its call leaves the queue.
        let live = {
            let queue = self.queue(&ticket.queue);
            let state = queue.state.lock();
            state.waiting.contains_key(&ticket.entry) || state.running.contains_key(&ticket.entry)
        };
        let mut logs = self.0.logs.lock();
        let log = logs.get(&ticket.call).map_or(&[][..], |(log, _)| log);
        let unseen = &log[log.partition_point(|(position, _)| *position <= after)..];
        Ok(LogPage { events: unseen.iter().take(256).cloned().collect(), live })
    }

    async fn depth(&self, queue: &QueueId) -> Fallible<Depth> {
        let queue = self.queue(queue);
        let state = queue.state.lock();
        let oldest = state.waiting.values().next().map(|entry| entry.queued.elapsed()).unwrap_or_default();
        Ok(Depth { waiting: state.waiting.len() as u64, running: state.running.len() as u64, oldest })
    }

    async fn post(&self, to: ProcessId, letter: Letter) -> Fallible<bool> {
        Ok(self.deliver(to, letter))
    }

    async fn announce(&self, notice: Notice) -> Fallible<()> {
        self.0
            .processes
            .read()
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|process| process.notify(notice.clone()));
        Ok(())
    }
}

#[async_trait]
impl Outbox for Lender {
    fn report(&self, receipt: &Receipt, report: Report) {
        match report {
            Report::Event { position, event, keep, audit } => {
                audit.inspect(|entry| self.memory.append(entry));
                if keep.is_some() {
                    let mut logs = self.memory.0.logs.lock();
                    let mut log = logs.take(&receipt.call).unwrap_or_default();
                    log.push((position, event.clone()));
                    logs.put(receipt.call, log, keep);
                }
                if matches!(event, Event::Outcome(_)) {
                    self.queue.state.lock().running.remove(&receipt.entry);
                }
                self.memory.deliver(receipt.call.origin(), Letter::Event(receipt.call, position, event));
            }
            Report::Release { attempt } => {
                let mut state = self.queue.state.lock();
                if let Some((entry, _)) = state.running.remove(&receipt.entry) {
                    state.waiting.insert(receipt.entry, Entry { attempt, ..entry });
                    self.queue.arrived.notify_waiters();
                }
            }
        }
    }

    async fn hand_over(&self, receipt: &Receipt, to: ProcessId) -> Fallible<bool> {
        let takes = |lender: &Arc<Lender>| lender.intake.switchboard.id == to && lender.intake.capacity() > 0;
        let Some(other) = self.queue.state.lock().consumers().find(takes) else { return Ok(false) };
        other.lend(|state| state.running.remove(&receipt.entry).map(|(entry, _)| (receipt.entry, entry)));
        Ok(true)
    }
}
