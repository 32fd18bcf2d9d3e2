//! Where one call's events wait for the task that serves its caller.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::admission::Refusal;
use crate::stored::{CallId, EntryId, Event, Position, QueueId, Ticket};

/// How much progress and logging may wait for a caller that is not reading. The rest is dropped.
const BACKLOG_BYTES: usize = 4 << 20;

pub(crate) struct ReplyBuffer {
    pub(crate) queue: QueueId,
    state: Mutex<State>,
    /// An event or a refusal has come.
    pub(crate) updated: Notify,
    /// The call is queued or refused. It is not `updated`, so that a quick call wakes its task only once.
    entry_set: Notify,
}

#[derive(Default)]
struct State {
    entry: Option<Result<EntryId, Refusal>>,
    events: VecDeque<(Position, Event)>,
    backlog: usize,
    last: Position,
}

impl ReplyBuffer {
    pub(crate) fn new(queue: QueueId, last: Position) -> Self {
        let state = Mutex::new(State { last, ..State::default() });
        Self { queue, state, updated: Notify::new(), entry_set: Notify::new() }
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
                return entry.map(|entry| Ticket { call, queue: self.queue.clone(), entry });
            }
            entry_set.await;
        }
    }

    /// The position of the last event that has come.
    pub(crate) fn last(&self) -> Position {
        self.state.lock().last
    }

    pub(crate) fn push(&self, position: Position, event: Event) {
        let mut state = self.state.lock();
        if position <= state.last {
            return;
        }
        // Nothing follows an outcome.
        state.last = if matches!(event, Event::Outcome(_)) { Position(u32::MAX, u32::MAX) } else { position };
        if let Some(size) = event.expendable_size() {
            if state.backlog >= BACKLOG_BYTES {
                return;
            }
            state.backlog += size;
        }
        state.events.push_back((position, event));
        drop(state);
        self.updated.notify_one();
    }

    pub(crate) fn pop(&self) -> Option<Result<(Position, Event), Refusal>> {
        let mut state = self.state.lock();
        if let Some((position, event)) = state.events.pop_front() {
            state.backlog -= event.expendable_size().unwrap_or(0);
            return Some(Ok((position, event)));
        }
        match &state.entry {
            Some(Err(refusal)) => Some(Err(refusal.clone())),
            Some(Ok(_)) | None => None,
        }
    }
}
