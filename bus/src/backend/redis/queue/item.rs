//! A worker's report on a call, in the form in which Redis gets it.

use std::time::Duration;

use mcpq_protocol::{Failure, Reason};

use crate::backend::outbox::{Receipt, Report};
use crate::stored::audit::Entry;
use crate::stored::{Event, InboxMessage, Position, Seal};

pub(super) struct Item {
    pub(super) receipt: Receipt,
    pub(super) step: Step,
}

pub(super) enum Step {
    Event(EncodedEvent),
    Release { attempt: u32 },
}

pub(super) struct EncodedEvent {
    /// For the inbox of the call's gateway.
    pub(super) message: Vec<u8>,
    /// For the call's log: its position and life as `settle.lua` reads them, and the event.
    pub(super) log: Option<(String, Vec<u8>)>,
    /// The record, and the entry that says where it goes.
    pub(super) audit: Option<(Vec<u8>, Box<Entry>)>,
    is_outcome: bool,
    position: Position,
    keep: Option<Duration>,
}

impl Item {
    pub(super) fn new(seal: &Seal, receipt: Receipt, report: Report) -> Self {
        let step = match report {
            Report::Release { attempt } => Step::Release { attempt },
            Report::Event { position, event, keep, audit } => Step::Event(EncodedEvent {
                audit: audit.map(|entry| (seal.encode(&entry.record), entry)),
                is_outcome: matches!(event, Event::Outcome(_)),
                log: keep.map(|life| (format!("{position} {}", life.as_millis()), seal.encode(&event))),
                message: seal.encode(&InboxMessage::Event(receipt.call, position, event)),
                position,
                keep,
            }),
        };
        Self { receipt, step }
    }

    /// What to send in the place of an item that is too large. Any event but an outcome is simply left out.
    pub(super) fn stand_in(&self, seal: &Seal) -> Option<Self> {
        let Step::Event(event @ EncodedEvent { is_outcome: true, .. }) = &self.step else { return None };
        let message =
            format!("the result, of {} bytes, is more than Redis takes at once", event.message.len());
        let mut audit = event.audit.as_ref().map(|(_, entry)| entry.clone());
        if let Some(entry) = &mut audit {
            entry.record.result = None;
        }
        let outcome = Event::Outcome(Failure::maybe_run(Reason::TooLarge, message).into());
        let report = Report::Event { position: event.position, event: outcome, keep: event.keep, audit };
        Some(Self::new(seal, self.receipt.clone(), report))
    }

    pub(super) fn bytes(&self) -> usize {
        match &self.step {
            Step::Event(event) if event.log.is_some() => 2 * event.message.len(),
            Step::Event(event) => event.message.len(),
            Step::Release { .. } => 0,
        }
    }

    pub(super) fn ends_call(&self) -> bool {
        matches!(&self.step, Step::Event(event) if event.is_outcome)
    }

    /// Whether this worker no longer holds the call after it.
    pub(super) fn ends_hold(&self) -> bool {
        self.ends_call() || matches!(self.step, Step::Release { .. })
    }
}
