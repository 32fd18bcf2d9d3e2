//! Queues, and the places of calls in them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use mcpq_protocol::ServerName;
use serde::{Deserialize, Serialize};

use super::ids::{CallId, Party, Token, pair};

/// One partition of one server's queue.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct QueueId {
    pub(crate) server: ServerName,
    pub(crate) partition: u16,
}

impl QueueId {
    pub(crate) fn all(server: &ServerName, partitions: u16) -> impl Iterator<Item = Self> {
        (0..partitions.max(1)).map(|partition| Self { server: server.clone(), partition })
    }
}

impl fmt::Display for QueueId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.server, self.partition)
    }
}

impl FromStr for QueueId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (server, partition) = text.rsplit_once(':').ok_or(())?;
        let server = server.to_owned().try_into().map_err(drop)?;
        Ok(Self { server, partition: partition.parse().map_err(drop)? })
    }
}

/// When a call was queued, in milliseconds on the bus's clock, and its order within that millisecond.
/// A call keeps its entry for life, through any number of workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct EntryId(pub(crate) u64, pub(crate) u64);

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

impl FromStr for EntryId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        pair(text).map(|(time, order)| Self(time, order)).ok_or(())
    }
}

/// All that any gateway needs to follow or cancel a call. Never shown to a caller.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub call: CallId,
    pub(crate) queue: QueueId,
    pub(crate) entry: EntryId,
    #[serde(default)]
    pub(crate) party: Party,
    /// Its idempotency key, which holds its outcome.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) key: Option<Token>,
}

impl Ticket {
    pub fn server(&self) -> &ServerName {
        &self.queue.server
    }

    /// Whether the call has an idempotency key.
    pub fn is_keyed(&self) -> bool {
        self.key.is_some()
    }
}

/// The state of a server's queue, across the cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Depth {
    pub waiting: u64,
    pub running: u64,
    /// How long the first in line has waited.
    pub oldest: Duration,
}
