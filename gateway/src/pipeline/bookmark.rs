//! Where to find a call again.

use std::time::{Duration, SystemTime};

use mcpq_bus::{Bus, KeyedCall, Position, Ticket};
use mcpq_protocol::Outcome;
use serde::{Deserialize, Serialize};

/// All that another gateway needs to take a call up. It is stored, so its fields keep their names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    pub(crate) ticket: Ticket,
    /// By the clock of the bus.
    pub(super) deadline: SystemTime,
}

impl From<KeyedCall> for Bookmark {
    fn from(KeyedCall { ticket, deadline, .. }: KeyedCall) -> Self {
        Self { ticket, deadline }
    }
}

impl Bookmark {
    pub(crate) async fn cancel(&self, bus: &Bus) {
        let _ = bus.follow(self.ticket.clone(), Position::default()).cancel(Outcome::Cancelled).await;
    }

    pub(crate) fn is_overdue(&self, bus: &Bus, by: Duration) -> bool {
        bus.now() > self.deadline + by
    }

    pub(crate) fn time_left(&self, bus: &Bus) -> Duration {
        self.deadline.duration_since(bus.now()).unwrap_or_default()
    }
}
