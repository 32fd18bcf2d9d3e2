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

/// The services that a worker runs, by the names of their servers.
pub(super) type Services = Arc<Mutex<BTreeMap<ServerName, Arc<Service>>>>;

pub(crate) struct Publisher {
    bus: Bus,
    services: Services,
    member: Mutex<Option<Member>>,
    /// The pool, and every server of its files.
    pool: Mutex<Option<(String, BTreeSet<ServerName>)>>,
    wake: Arc<Notify>,
    /// Every server has been through its first start, and been published if that worked.
    pub(crate) published: CancellationToken,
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
        *self.pool.lock() = Some((pool, declared));
        self.wake.notify_one();
    }

    pub(crate) fn update_member(&self, update: impl FnOnce(&mut Member)) {
        self.member.lock().as_mut().map(update);
        self.wake.notify_one();
    }

    pub(crate) async fn leave(&self) {
        let Some(member) = self.member.lock().take() else { return };
        // Otherwise the report lapses by itself.
        let _ = tokio::time::timeout(Duration::from_millis(500), self.bus.leave(&member)).await;
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut offered = HashMap::new();
        loop {
            let pause = if self.publish(&mut offered).await.is_ok() {
                Member::INTERVAL
            } else {
                Member::INTERVAL / 8
            };
            let _ = tokio::time::timeout(pause, self.wake.notified()).await;
        }
    }

    /// `offered` holds the version of each definition as of the previous round.
    async fn publish(&self, offered: &mut HashMap<ServerName, String>) -> Result<(), Unavailable> {
        let (Some(mut member), Some((pool, declared))) =
            (self.member.lock().clone(), self.pool.lock().clone())
        else {
            return Ok(());
        };
        let services = self.services.lock().clone();
        member.servers = services.iter().map(|(name, service)| (name.clone(), service.status())).collect();
        self.bus.report(&member).await?;
        if member.draining {
            return Ok(());
        }

        let catalog = self.bus.catalog().await?;
        let listed = |name: &ServerName| catalog.get(name).and_then(|row| row.version.as_ref());
        let is_obsolete = |(name, row): &(&ServerName, &Publication)| {
            row.pool == pool && row.version.is_some() && !declared.contains(*name)
        };
        let obsolete: Vec<_> = catalog.iter().filter(is_obsolete).map(|(name, _)| name).collect();
        let settled = |(name, status): (_, &ServerStatus)| {
            status.state == ServerState::Ready && status.version.as_ref() == listed(name)
        };
        // The roster is as large as the cluster, so it is read only when something is amiss.
        let mut others = if obsolete.is_empty() && member.servers.iter().all(settled) {
            Vec::new()
        } else {
            self.bus.members().await?
        };
        others.retain(|other| other.id != member.id && !other.draining);
        let elsewhere =
            |name: &ServerName| others.iter().filter_map(|other| other.servers.get(name)).collect::<Vec<_>>();

        for (name, service) in &services {
            let others = elsewhere(name);
            service.set_ready_elsewhere(others.iter().any(|other| other.state == ServerState::Ready));
            self.offer(service, &pool, listed(name), &others, offered).await?;
        }
        for name in obsolete.into_iter().filter(|name| elsewhere(name).is_empty()) {
            tracing::info!(server = %name, "removing a server that is no longer configured");
            self.bus.publish(name, &pool, None).await?;
        }
        offered.retain(|name, _| services.contains_key(name));
        if member.servers.values().all(|status| status.state != ServerState::Starting) {
            self.published.cancel();
        }
        Ok(())
    }

    async fn offer(
        &self,
        service: &Service,
        pool: &str,
        listed: Option<&String>,
        others: &[&ServerStatus],
        offered: &mut HashMap<ServerName, String>,
    ) -> Result<(), Unavailable> {
        let Some((version, definition)) = service.definition() else { return Ok(()) };
        let held = |version: Option<&String>| {
            version.is_some() && others.iter().any(|other| other.version.as_ref() == version)
        };
        let before = offered.get(service.name());
        let is_news = before != Some(&version) && (before.is_some() || !held(Some(&version)));
        if listed != Some(&version) && (is_news || !held(listed)) {
            self.bus.publish(service.name(), pool, Some(&definition)).await?;
        }
        offered.insert(service.name().clone(), version);
        Ok(())
    }
}
