//! The catalog for a caller whose isolated instances have changed their lists.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use futures_util::future::join_all;
use mcpq_bus::{Bus, Definition, OwnLists, Tenant};
use mcpq_protocol::{ListKind, ServerName};
use parking_lot::Mutex;

use super::server::Server;
use super::snapshot::Snapshot;
use crate::request::Client;
use crate::state::metrics::CallMetrics;

const MAX_CACHED: usize = 256;

/// The version of a tenant's lists, for each server at which it has its own.
type Versions = Vec<(ServerName, String)>;

pub(super) struct IsolatedCatalogs {
    bus: Bus,
    metrics: Arc<CallMetrics>,
    /// Callers whose lists are alike share an entry.
    cached: Mutex<HashMap<Versions, Cached>>,
}

struct Cached {
    /// The snapshot that it was made from.
    base: Weak<Snapshot>,
    snapshot: Arc<Snapshot>,
}

/// The servers at a client's endpoint of which it may have an instance.
pub(super) fn tenancies<'a>(
    snapshot: &'a Snapshot,
    client: &'a Client,
) -> impl Iterator<Item = (&'a Arc<Server>, Tenant)> {
    let is_here = |server: &&Arc<Server>| client.endpoint.server().is_none_or(|sole| *sole == server.name);
    snapshot.isolated.iter().filter(is_here).filter_map(|server| {
        Some((server, server.tenant(&client.caller, client.credential(&server.terms().forward_headers))?))
    })
}

impl IsolatedCatalogs {
    pub(super) fn new(bus: Bus, metrics: Arc<CallMetrics>) -> Self {
        Self { bus, metrics, cached: Mutex::default() }
    }

    /// `base`, with the lists of the client's own instances. While the bus is away, it is `base`.
    pub(super) async fn overlay(&self, client: &Client, base: Arc<Snapshot>) -> Arc<Snapshot> {
        let mut reads = Vec::new();
        for (server, tenant) in tenancies(&base, client) {
            reads.push(async move {
                let version = self.bus.own_lists_version(&server.name, &tenant).await.ok()??;
                Some((server.name.clone(), version))
            });
        }
        let versions: Versions = join_all(reads).await.into_iter().flatten().collect();
        if versions.is_empty() {
            return base;
        }
        if let Some(cached) = self.cached.lock().get(&versions)
            && cached.base.as_ptr() == Arc::as_ptr(&base)
        {
            return cached.snapshot.clone();
        }
        let Some(snapshot) = self.build(&base, &versions).await else { return base };
        self.remember(versions, Cached { base: Arc::downgrade(&base), snapshot: snapshot.clone() });
        snapshot
    }

    async fn build(&self, base: &Snapshot, versions: &Versions) -> Option<Arc<Snapshot>> {
        let mut servers = base.servers.clone();
        for (name, version) in versions {
            let lists = self.bus.own_lists(name, version).await.ok()??;
            let server = base.server(name)?;
            servers
                .insert(name.clone(), Arc::new(server.redefined(definition(server, &lists), &self.metrics)));
        }
        Some(Snapshot::new(servers, base.toolsets.clone()))
    }

    fn remember(&self, versions: Versions, cached: Cached) {
        let mut all = self.cached.lock();
        all.retain(|_, cached| cached.base.strong_count() > 0);
        if all.len() >= MAX_CACHED
            && let Some(any) = all.keys().next().cloned()
        {
            all.remove(&any);
        }
        all.insert(versions, cached);
    }
}

/// The terms stay those of the catalog.
fn definition(server: &Server, lists: &OwnLists) -> Definition {
    let mut listing = server.listing(lists.era).cloned().unwrap_or_default();
    for kind in ListKind::ALL {
        if let Some(items) = lists.get(kind) {
            *listing.items_mut(kind) = items.to_vec();
        }
    }
    Definition { terms: server.terms().clone(), listings: vec![(lists.era, listing)] }
}
