//! What a Redis server can do, and how it is set up.

use crate::backend::redis::connection::fault::{Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::Command;
use crate::concern::Concern;

use super::shard::DedicatedConnection;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Survey {
    /// Its `maxmemory-policy`, if under that it removes keys.
    eviction: Option<String>,
    /// It lists replicas, and refuses `WAIT`.
    pub(crate) cannot_wait: bool,
}

impl Survey {
    pub(crate) async fn take(connection: &mut DedicatedConnection, needs_wait: bool) -> Result<Self, Fault> {
        let memory = info(connection, "memory").await?;
        let field = |name: &str| memory.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        let has_limit = field("maxmemory:") != Some("0");
        let eviction = field("maxmemory_policy:").filter(|policy| has_limit && *policy != "noeviction");
        let mut survey = Self { eviction: eviction.map(String::from), cannot_wait: false };
        if needs_wait && info(connection, "replication").await?.contains("state=online") {
            match connection.send::<usize>(&Command::plain("WAIT").arg((0, 1)), REPLY_TIMEOUT).await {
                Err(fault) if fault.is_unsupported => survey.cannot_wait = true,
                reply => _ = reply?,
            }
        }
        Ok(survey)
    }

    pub(crate) fn concerns(&self) -> impl Iterator<Item = Concern> {
        self.eviction
            .clone()
            .map(Concern::Evicts)
            .into_iter()
            .chain(self.cannot_wait.then_some(Concern::CannotWait))
    }
}

/// Empty where a provider keeps the section to itself.
async fn info(connection: &mut DedicatedConnection, section: &str) -> Result<String, Fault> {
    match connection.send(&Command::plain("INFO").arg(section), REPLY_TIMEOUT).await {
        Err(fault) if fault.is_unsupported => Ok(String::new()),
        reply => reply,
    }
}
