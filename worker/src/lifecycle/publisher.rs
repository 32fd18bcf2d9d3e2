//! Keeps the catalog and this worker's status up to date.
//!
//! Workers of two versions can share a queue during a rollout. The catalog does not flap, because a
//! definition is replaced only by one that is new to the cluster, or when no live worker holds it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Bus, Member, Publication, Role, ServerState, ServerStatus, Unavailable};
use mcpq_protocol::ServerName;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::service::Service;

const LEAVE_TIMEOUT: Duration = Duration::from_millis(500);

/// The services that a worker runs, by the names of their servers.
pub(super) type Services = Arc<Mutex<BTreeMap<ServerName, Arc<Service>>>>;

type Catalog = BTreeMap<ServerName, Publication>;

pub(crate) struct Publisher {
    bus: Bus,
    services: Services,
    /// `None` once the worker has left the cluster.
    member: Mutex<Option<Member>>,
    /// `None` until the worker is configured.
    pool: Mutex<Option<Pool>>,
    wake: Arc<Notify>,
    /// Every server has been through its first start, and been published if that worked.
    pub(crate) published: CancellationToken,
}

/// The pool of workers that this one belongs to.
#[derive(Clone)]
struct Pool {
    name: String,
    /// Every server of the pool's files, whether or not this worker runs it.
    declared: BTreeSet<ServerName>,
}

impl Pool {
    /// The servers that the pool has in the catalog, and no longer declares.
    fn obsolete_servers<'a>(&self, catalog: &'a Catalog) -> Vec<&'a ServerName> {
        let mut obsolete = Vec::new();
        for (name, row) in catalog {
            if row.pool == self.name && row.version.is_some() && !self.declared.contains(name) {
                obsolete.push(name);
            }
        }
        obsolete
    }
}

impl Publisher {
    pub(crate) fn new(bus: Bus, services: Services) -> Self {
        let member = Mutex::new(Some(Member::new(&bus, Role::Worker)));
        Self {
            bus,
            services,
            member,
            pool: Mutex::default(),
            wake: Arc::default(),
            published: CancellationToken::new(),
        }
    }

    /// For a service to say that its definition or state has changed.
    pub(crate) fn waker(&self) -> Arc<Notify> {
        self.wake.clone()
    }

    pub(crate) fn configure(&self, pool: String, declared: BTreeSet<ServerName>) {
        *self.pool.lock() = Some(Pool { name: pool, declared });
        self.wake.notify_one();
    }

    pub(crate) fn update_member(&self, update: impl FnOnce(&mut Member)) {
        if let Some(member) = self.member.lock().as_mut() {
            update(member);
        }
        self.wake.notify_one();
    }

    pub(crate) async fn leave(&self) {
        let Some(member) = self.member.lock().take() else { return };
        // Otherwise the report lapses by itself.
        let _ = tokio::time::timeout(LEAVE_TIMEOUT, self.bus.leave(&member)).await;
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut offered = HashMap::new();
        loop {
            let pause = match self.publish(&mut offered).await {
                Ok(()) => Member::INTERVAL,
                Err(_) => Member::INTERVAL / 8,
            };
            let _ = tokio::time::timeout(pause, self.wake.notified()).await;
        }
    }

    /// `offered` holds the version of each definition as of the previous round.
    async fn publish(&self, offered: &mut HashMap<ServerName, String>) -> Result<(), Unavailable> {
        let Some(mut member) = self.member.lock().clone() else { return Ok(()) };
        let Some(pool) = self.pool.lock().clone() else { return Ok(()) };
        let services = self.services.lock().clone();
        member.servers = services.iter().map(|(name, service)| (name.clone(), service.status())).collect();
        self.bus.report(&member).await?;
        if member.draining {
            return Ok(());
        }

        let catalog = self.bus.catalog().await?;
        let obsolete = pool.obsolete_servers(&catalog);
        // The list of members is as large as the cluster, so it is read only when something is amiss.
        let mut others = if obsolete.is_empty() && is_all_ready_and_listed(&member, &catalog) {
            Vec::new()
        } else {
            self.bus.members().await?
        };
        others.retain(|other| other.id != member.id && !other.draining);

        for (name, service) in &services {
            let elsewhere = statuses_of(name, &others);
            service.set_elsewhere(&elsewhere);
            self.offer(service, &pool.name, listed_version(&catalog, name), &elsewhere, offered).await?;
        }
        for name in obsolete {
            if statuses_of(name, &others).is_empty() {
                tracing::info!(server = %name, "removing a server that is no longer configured");
                self.bus.publish(name, &pool.name, None).await?;
            }
        }
        offered.retain(|name, _| services.contains_key(name));
        if member.servers.values().all(|status| status.standby || status.state != ServerState::Starting) {
            self.published.cancel();
        }
        Ok(())
    }

    /// Publishes a service's definition, if it should replace the version that is `listed`.
    async fn offer(
        &self,
        service: &Service,
        pool: &str,
        listed: Option<&String>,
        elsewhere: &[&ServerStatus],
        offered: &mut HashMap<ServerName, String>,
    ) -> Result<(), Unavailable> {
        let Some((version, definition)) = service.definition() else { return Ok(()) };
        let is_new_to_cluster = match offered.get(service.name()) {
            Some(previous) => *previous != version,
            None => !is_held(&version, elsewhere),
        };
        let is_listed_one_held = listed.is_some_and(|listed| is_held(listed, elsewhere));
        if listed != Some(&version) && (is_new_to_cluster || !is_listed_one_held) {
            self.bus.publish(service.name(), pool, Some(&definition)).await?;
        }
        offered.insert(service.name().clone(), version);
        Ok(())
    }
}

fn listed_version<'a>(catalog: &'a Catalog, server: &ServerName) -> Option<&'a String> {
    catalog.get(server)?.version.as_ref()
}

fn is_all_ready_and_listed(member: &Member, catalog: &Catalog) -> bool {
    member.servers.iter().all(|(name, status)| {
        let is_listed = status.version.as_ref() == listed_version(catalog, name);
        status.standby || (status.state == ServerState::Ready && is_listed)
    })
}

/// A server's status on each of the members that run it.
fn statuses_of<'a>(server: &ServerName, members: &'a [Member]) -> Vec<&'a ServerStatus> {
    members.iter().filter_map(|member| member.servers.get(server)).collect()
}

fn is_held(version: &str, statuses: &[&ServerStatus]) -> bool {
    statuses.iter().any(|status| status.version.as_deref() == Some(version))
}
