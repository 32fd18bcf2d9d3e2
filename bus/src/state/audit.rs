//! Audit records, on their way to their sinks.

use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::audit::{Backlog, Entry, Sink};

impl Bus {
    pub async fn audit(&self, entries: &[Entry]) -> Fallible<()> {
        self.backend().append_audit(entries).await
    }

    /// The oldest records that wait for a sink, at most `count` from each shard.
    pub async fn audit_backlog(&self, sink: Sink, count: usize) -> Fallible<Backlog> {
        self.backend().read_audit(sink, count).await
    }

    /// Drops records that the sink has stored.
    pub async fn confirm_audit(&self, sink: Sink, backlog: &Backlog) -> Fallible<()> {
        self.backend().confirm_audit(sink, &backlog.places).await
    }
}
