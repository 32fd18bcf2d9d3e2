//! Tells a follower when a call's log has grown.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use crate::backend::Backend;
use crate::stored::Ticket;

/// Hears of whatever is added to a call's log after it was made. Such news can be lost, so a follower also polls.
pub struct LogWatch {
    backend: Arc<dyn Backend>,
    pub(super) ticket: Ticket,
    grown: Arc<Notify>,
}

impl LogWatch {
    pub(crate) fn new(backend: Arc<dyn Backend>, ticket: Ticket) -> Self {
        let grown = Arc::new(Notify::new());
        backend.router().add_follower(ticket.call, &ticket.queue, grown.clone());
        Self { backend, ticket, grown }
    }

    /// Resolves once the log is known to have grown since the last time, or else after `patience`. Cancel-safe.
    pub async fn grown(&self, patience: Duration) {
        self.backend.listen_for_logs(&self.ticket.queue);
        let _ = tokio::time::timeout(patience, self.grown.notified()).await;
    }
}

impl Drop for LogWatch {
    fn drop(&mut self) {
        self.backend.router().remove_follower(self.ticket.call, &self.grown);
    }
}
