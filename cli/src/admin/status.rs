//! The state of a cluster, as `mcpq status` and the admin API give it.

use std::collections::BTreeSet;

use mcpq_bus::{Bus, Member, Role, ServerState, Unavailable};
use mcpq_protocol::ServerName;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(crate) struct ClusterStatus {
    pub(crate) gateways: Vec<Member>,
    pub(crate) workers: Vec<Member>,
    pub(crate) servers: Vec<Server>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Server {
    pub(crate) name: ServerName,
    /// `ready`, `degraded`, `failing`, `starting` or `no workers`.
    pub(crate) state: String,
    pub(crate) tools: usize,
    pub(crate) workers: usize,
    pub(crate) workers_ready: usize,
    pub(crate) slots: usize,
    pub(crate) waiting: u64,
    pub(crate) running: u64,
    pub(crate) oldest_seconds: f64,
    pub(crate) last_error: Option<String>,
}

impl ClusterStatus {
    pub(crate) async fn read(bus: &Bus) -> Result<Self, Unavailable> {
        let (gateways, workers): (Vec<_>, Vec<_>) =
            bus.members().await?.into_iter().partition(|it| it.role == Role::Gateway);
        let listed =
            bus.catalog().await?.into_iter().filter(|(_, row)| row.version.is_some()).map(|(name, _)| name);
        let names: BTreeSet<_> =
            listed.chain(workers.iter().flat_map(|worker| worker.servers.keys().cloned())).collect();
        let mut servers = Vec::new();
        for name in names {
            servers.push(Server::read(bus, name, &workers).await?);
        }
        Ok(Self { gateways, workers, servers })
    }
}

impl Server {
    async fn read(bus: &Bus, name: ServerName, workers: &[Member]) -> Result<Self, Unavailable> {
        let definition = bus.definition(&name).await?;
        let depth = bus.depth(&name, definition.as_ref().map_or(1, |it| it.terms.partitions)).await?;
        let statuses: Vec<_> =
            workers.iter().filter(|it| !it.draining).filter_map(|it| it.servers.get(&name)).collect();
        let count = |state| statuses.iter().filter(|it| it.state == state).count();
        let state = match (count(ServerState::Ready), count(ServerState::Failing)) {
            _ if statuses.is_empty() => "no workers",
            (0, 0) => "starting",
            (0, _) => "failing",
            (_, 0) => "ready",
            _ => "degraded",
        };
        // A worker that is failing now has the error that matters.
        let errors = statuses.iter().filter(|it| it.last_error.is_some());
        let last_error =
            errors.max_by_key(|it| it.state == ServerState::Failing).and_then(|it| it.last_error.clone());
        Ok(Self {
            state: state.into(),
            tools: definition.and_then(|it| Some(it.listings.first()?.1.tools.len())).unwrap_or(0),
            workers: statuses.len(),
            workers_ready: count(ServerState::Ready),
            slots: statuses.iter().map(|it| it.slots).sum(),
            waiting: depth.waiting,
            running: depth.running,
            oldest_seconds: depth.oldest.as_secs_f64(),
            last_error,
            name,
        })
    }
}
