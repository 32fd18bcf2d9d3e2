//! Where the events of every queue's calls go: to processes, to logs, to idempotency keys and to the audit trail.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::audit::Backlogs;
use super::expiring::Expiring;
use super::meter::{Counted, Meter};
use crate::backend::outbox::{EventReport, Kept};
use crate::routing::Router;
use crate::stored::{CallId, Carried, Event, KeyedCall, Position, ProcessId, Ticket, Token};

const LOG_PAGE: usize = 256;
/// About what a key takes, beside its outcome.
const KEY_BYTES: usize = 768;

type Log = Vec<(Position, Event, Counted)>;

#[derive(Default)]
pub(super) struct Destinations {
    pub(super) processes: RwLock<Vec<Weak<Router>>>,
    logs: Mutex<Expiring<CallId, Log>>,
    pub(super) keys: Mutex<Keys>,
    pub(super) audit: Backlogs,
    pub(super) meter: Meter,
}

#[derive(Default)]
pub(super) struct Keys(Expiring<Token, Key>);

struct Key {
    call: KeyedCall,
    life: Duration,
    outcome: Option<(Event, Counted)>,
    is_free: bool,
    _counted: Counted,
}

impl Keys {
    pub(super) fn find(&mut self, id: Token) -> Option<KeyedCall> {
        self.0.get(&id).filter(|(key, _)| !key.is_free).map(|(key, _)| key.call.clone())
    }

    /// It lasts for the call's `timeout`, and then for `life`.
    pub(super) fn open(
        &mut self,
        id: Token,
        call: KeyedCall,
        timeout: Duration,
        life: Duration,
        meter: &Meter,
    ) {
        let key = Key { call, life, outcome: None, is_free: false, _counted: meter.count(KEY_BYTES) };
        self.0.put(id, key, Some(timeout + life));
    }
}

impl Destinations {
    pub(super) fn process(&self, id: ProcessId) -> Option<Arc<Router>> {
        self.processes.read().iter().filter_map(Weak::upgrade).find(|process| process.id == id)
    }

    /// Lets go of what has expired, since nothing else would while nothing new is stored.
    pub(super) fn sweep(&self) {
        self.logs.lock().sweep_if_due();
        self.keys.lock().0.sweep_if_due();
    }

    /// Stores what is to be kept of an event.
    pub(super) fn keep(&self, call: CallId, report: &EventReport, worker: &Router) {
        if let Some(entry) = &report.audit {
            self.audit.append(entry, &self.meter, worker);
        }
        if report.log.is_none() && report.key.is_none() {
            return;
        }
        self.sweep();
        let event = match report.kept(self.meter.usage(worker), &worker.tally) {
            Kept::Nothing => return,
            Kept::Whole => report.event.clone(),
            Kept::StandIn(event) => event,
        };
        if let Some(key) = &report.key {
            self.end_key(key.id, call, event.clone(), report.frees_key());
        }
        if let Some(log) = report.log {
            let mut logs = self.logs.lock();
            let mut events = logs.take(&call).unwrap_or_default();
            let counted = self.meter.count(event.size());
            events.push((report.position, event, counted));
            logs.put(call, events, Some(log.life));
        }
        for process in self.processes.read().iter().filter_map(Weak::upgrade) {
            process.wake_followers(call);
        }
    }

    /// Stores an outcome, unless the key has one, or is another call's by now.
    pub(super) fn end_key(&self, id: Token, call: CallId, outcome: Event, is_free: bool) {
        let keys = &mut self.keys.lock().0;
        let is_open =
            keys.get(&id).is_some_and(|(key, _)| key.call.ticket.call == call && key.outcome.is_none());
        if is_open && let Some(key) = keys.take(&id) {
            let (counted, life) = (self.meter.count(outcome.size()), key.life);
            keys.put(id, Key { outcome: Some((outcome, counted)), is_free, ..key }, Some(life));
        }
    }

    pub(super) fn events(&self, ticket: &Ticket, after: Position) -> Vec<(Position, Carried)> {
        let mut logs = self.logs.lock();
        let log = logs.get(&ticket.call).map_or(&[][..], |(log, _)| log);
        let unseen = &log[log.partition_point(|(position, ..)| *position <= after)..];
        let mut events: Vec<_> = unseen
            .iter()
            .take(LOG_PAGE)
            .map(|(position, event, _)| (*position, Carried::Whole(event.clone())))
            .collect();

        if events.is_empty()
            && after < Position::LAST
            && let Some(id) = ticket.key
            && let Some((Key { call, outcome: Some((outcome, _)), .. }, _)) = self.keys.lock().0.get(&id)
            && call.ticket.call == ticket.call
        {
            events.push((Position::LAST, Carried::Whole(outcome.clone())));
        }
        events
    }
}
