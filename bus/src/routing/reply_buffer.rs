//! Where one call's events wait for the task that serves its caller.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::admission::Refusal;
use crate::share::{Budget, Charge};
use crate::stored::{CallId, Carried, EntryId, Party, Position, QueueId, Ticket, Token};

/// How much progress and logging may wait for a caller that is not reading. The rest is dropped.
const BACKLOG_BYTES: usize = 4 << 20;

pub(crate) struct ReplyBuffer {
    pub(crate) queue: QueueId,
    pub(crate) party: Party,
    pub(crate) key: Option<Token>,
    state: Mutex<State>,
    /// An event or a refusal has come.
    pub(crate) updated: Notify,
    /// The call is queued or refused. It is not `updated`, so that a quick call wakes its task only once.
    entry_set: Notify,
}

#[derive(Default)]
struct State {
    entry: Option<Result<EntryId, Refusal>>,
    events: VecDeque<Buffered>,
    backlog: usize,
    last: Position,
}

pub(crate) struct Buffered {
    pub(crate) position: Position,
    pub(crate) event: Carried,
    /// What it costs for as long as it waits.
    pub(crate) charge: Option<Charge>,
}

impl Buffered {
    fn expendable_size(&self) -> Option<usize> {
        match &self.event {
            Carried::Whole(event) => event.expendable_size(),
            Carried::Apart(_) => None,
        }
    }
}

impl ReplyBuffer {
    pub(crate) fn new(queue: QueueId, party: Party, key: Option<Token>, last: Position) -> Self {
        let state = Mutex::new(State { last, ..State::default() });
        Self { queue, party, key, state, updated: Notify::new(), entry_set: Notify::new() }
    }

    /// Notes the call's entry in its queue, or why it has none.
    pub(crate) fn set_entry(&self, entry: Result<EntryId, Refusal>) {
        let refused = entry.is_err();
        self.state.lock().entry = Some(entry);
        self.entry_set.notify_waiters();
        if refused {
            self.updated.notify_one();
        }
    }

    pub(crate) fn entry(&self) -> Option<Result<EntryId, Refusal>> {
        self.state.lock().entry.clone()
    }

    pub(crate) async fn ticket(&self, call: CallId) -> Result<Ticket, Refusal> {
        loop {
            let entry_set = self.entry_set.notified();
            if let Some(entry) = self.entry() {
                return entry.map(|entry| self.ticket_for(call, entry));
            }
            entry_set.await;
        }
    }

    pub(crate) fn ticket_for(&self, call: CallId, entry: EntryId) -> Ticket {
        Ticket { call, queue: self.queue.clone(), entry, party: self.party, key: self.key }
    }

    /// The position of the last event that has come.
    pub(crate) fn last(&self) -> Position {
        self.state.lock().last
    }

    /// A long backlog is charged to `budget`.
    pub(crate) fn push(&self, mut buffered: Buffered, budget: &Budget) {
        let mut state = self.state.lock();
        if buffered.position <= state.last {
            return;
        }
        // Nothing follows an outcome.
        state.last =
            if buffered.event.is_outcome() { Position(u32::MAX, u32::MAX) } else { buffered.position };
        if let Some(size) = buffered.expendable_size() {
            if state.backlog >= Budget::SMALL {
                buffered.charge =
                    budget.try_charge(self.party, size).filter(|_| state.backlog < BACKLOG_BYTES);
                if buffered.charge.is_none() {
                    return;
                }
            }
            state.backlog += size;
        }
        state.events.push_back(buffered);
        drop(state);
        self.updated.notify_one();
    }

    pub(crate) fn pop(&self) -> Option<Result<Buffered, Refusal>> {
        let mut state = self.state.lock();
        if let Some(buffered) = state.events.pop_front() {
            state.backlog -= buffered.expendable_size().unwrap_or(0);
            return Some(Ok(buffered));
        }
        match &state.entry {
            Some(Err(refusal)) => Some(Err(refusal.clone())),
            Some(Ok(_)) | None => None,
        }
    }
}
