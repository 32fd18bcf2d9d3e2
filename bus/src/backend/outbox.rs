//! How a worker reports on the calls that it holds.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::error::Fallible;
use crate::stored::{CallId, EntryId, Event, Position, ProcessId, audit};

/// The way back from a worker, for the calls of one queue. Reports keep their order.
#[async_trait]
pub(crate) trait Outbox: Send + Sync {
    fn report(&self, receipt: &Receipt, report: Report);

    /// Moves a call that has not started to another worker. Says whether that worker is alive.
    async fn hand_over(&self, receipt: &Receipt, to: ProcessId) -> Fallible<bool>;
}

/// A worker's hold on one call.
#[derive(Clone, Debug)]
pub(crate) struct Receipt {
    pub(crate) call: CallId,
    pub(crate) entry: EntryId,
    /// The consumer's name, under which the back end delivered it.
    pub(crate) holder: Arc<str>,
    /// From 1.
    pub(crate) attempt: u32,
}

pub(crate) enum Report {
    /// An outcome also takes the call out of its queue. With `keep`, the event is logged for that long.
    Event { position: Position, event: Event, keep: Option<Duration>, audit: Option<Box<audit::Entry>> },
    /// Gives the call back for any worker to take, as this attempt.
    Release { attempt: u32 },
}
