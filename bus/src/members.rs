//! Who is in the cluster, and how they are.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use mcpq_protocol::ServerName;
use serde::{Deserialize, Serialize};

use crate::backend::Fallible;
use crate::{Bus, Table};

/// A process's report on itself. It is for people and for the catalog: no call depends on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: String,
    pub role: Role,
    pub version: String,
    pub host: String,
    /// Seconds since 1970.
    pub started: u64,
    pub draining: bool,
    pub last_error: Option<String>,
    #[serde(default)]
    pub servers: BTreeMap<ServerName, ServerStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Gateway,
    Worker,
}

/// One server, as one worker sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerStatus {
    pub state: ServerState,
    /// The version of the definition that this worker would publish.
    pub version: Option<String>,
    pub slots: usize,
    pub running: usize,
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ServerState {
    Starting,
    Ready,
    /// Unreachable, or its circuit breaker is open.
    #[serde(other)]
    Failing,
}

impl Member {
    /// How often to report.
    pub const INTERVAL: Duration = Duration::from_secs(2);
    const LIFE: Duration = Duration::from_secs(7);

    /// This process, as of now.
    pub fn new(bus: &Bus, role: Role) -> Self {
        Self {
            id: bus.id().to_string(),
            role,
            version: env!("CARGO_PKG_VERSION").into(),
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            started: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
            draining: false,
            last_error: None,
            servers: BTreeMap::new(),
        }
    }

    fn row(&self) -> String {
        format!("{:?}:{}", self.role, self.id)
    }
}

impl Bus {
    fn roster(&self) -> Table<'_, Member> {
        self.table("members")
    }

    pub async fn report(&self, member: &Member) -> Fallible<()> {
        self.roster().put(&member.row(), member, Some(Member::LIFE)).await
    }

    pub async fn leave(&self, member: &Member) -> Fallible<()> {
        self.roster().remove(&member.row()).await
    }

    /// Gateways first.
    pub async fn members(&self) -> Fallible<Vec<Member>> {
        Ok(self.roster().rows().await?.into_values().collect())
    }
}
