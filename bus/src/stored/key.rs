//! Idempotency keys: what makes a call that is sent again the same call.

use std::time::{Duration, SystemTime};

use mcpq_protocol::Outcome;
use serde::{Deserialize, Serialize};

use super::ids::{CallId, Party, Token};
use super::queue::{EntryId, QueueId, Ticket};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdempotencyKey {
    /// A digest of the caller's key and principal.
    pub id: Token,
    /// A digest of what the call asks for. Another call under the key must have the same.
    pub request: Token,
    /// How long the outcome is kept.
    pub life_ms: u64,
    /// What an HTTP API gets as the key.
    pub passed_on: String,
}

/// The call that has a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyedCall {
    pub ticket: Ticket,
    /// See [`IdempotencyKey::request`].
    pub request: Token,
    /// By the clock of the bus.
    pub deadline: SystemTime,
}

impl IdempotencyKey {
    pub(crate) fn life(&self) -> Duration {
        Duration::from_millis(self.life_ms)
    }

    /// Whether the key can be used anew after this outcome.
    pub(crate) fn is_freed_by(outcome: &Outcome) -> bool {
        matches!(outcome, Outcome::Failed(failure) if !failure.may_have_run)
    }

    /// A key's header in Redis, after the state and the entry that `submit.lua` puts first.
    pub(crate) fn header(&self, call: CallId, timeout_ms: u64, party: Party, queue: &QueueId) -> String {
        let Self { life_ms, request, .. } = self;
        format!("{call},{life_ms},{request},{timeout_ms},{party},{queue}")
    }
}

impl KeyedCall {
    /// Reads a whole header. `None` if the key is free.
    pub(crate) fn from_header(key: Token, header: &str) -> Option<Self> {
        let parts: Vec<&str> = header.split(',').collect();
        let ["open" | "done", entry, call, _, request, timeout_ms, party, queue, ..] = parts[..] else {
            return None;
        };
        let entry: EntryId = entry.parse().ok()?;
        let ticket = Ticket {
            call: call.parse().ok()?,
            queue: queue.parse().ok()?,
            entry,
            party: party.parse().ok()?,
            key: Some(key),
        };
        let deadline =
            SystemTime::UNIX_EPOCH + Duration::from_millis(entry.0 + timeout_ms.parse::<u64>().ok()?);
        Some(Self { ticket, request: request.parse().ok()?, deadline })
    }
}
