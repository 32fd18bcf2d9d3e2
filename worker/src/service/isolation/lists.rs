//! Publishes the lists that an isolated instance changes, for its tenant alone.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::select_all;
use mcpq_bus::{Bus, Notice, OwnLists, Tenant};
use mcpq_config::Server;
use mcpq_protocol::ListKind;
use tokio::time::{sleep, timeout};

use super::instance::IsolatedInstance;
use crate::service::definition::keep_served_tools;
use crate::sources::Instance;

/// A server that announces changes in a loop must not keep the worker listing.
const MIN_INTERVAL: Duration = Duration::from_millis(50);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

pub(super) struct TenantLists<'a> {
    pub(super) bus: &'a Bus,
    pub(super) server: &'a Server,
    pub(super) tenant: &'a Tenant,
}

impl TenantLists<'_> {
    pub(super) async fn follow(&self, isolated: &IsolatedInstance, instance: &dyn Instance) -> Infallible {
        let changes = &isolated.context.lists_changed;
        let mut lists = None;
        // Lists that have changed, and that the tenant has not been told of.
        let mut due = Vec::new();
        loop {
            let pause = if due.is_empty() { Bus::OWN_LISTS_LIFE / 3 } else { PAUSE_AFTER_FAILURE };
            let any = select_all(ListKind::ALL.map(|kind| Box::pin(changes.next(kind))));
            let first = timeout(pause, any).await.ok().map(|((), index, _)| ListKind::ALL[index]);
            let count = changes.count();
            for kind in ListKind::ALL {
                let has_changed = changes.next(kind).now_or_never().is_some() || first == Some(kind);
                if has_changed && !due.contains(&kind) {
                    due.push(kind);
                }
            }
            due = self.publish(instance, &mut lists, due).await;
            isolated.published_changes.send_replace(count);
            sleep(MIN_INTERVAL).await;
        }
    }

    /// Reads the lists that have `changed`, stores all, and tells the tenant. Gives those that are still to do.
    async fn publish(
        &self,
        instance: &dyn Instance,
        lists: &mut Option<OwnLists>,
        changed: Vec<ListKind>,
    ) -> Vec<ListKind> {
        // Gateways ask for the lists of a credential when they need them.
        if self.tenant.owner.is_none() {
            self.announce(&changed).await;
            return Vec::new();
        }
        let (mut read, mut failed) = (Vec::new(), Vec::new());
        for &kind in &changed {
            match timeout(self.server.startup_timeout, instance.list(kind)).await {
                Ok(Ok(listings)) => {
                    if let Some((era, mut listing)) = listings.into_iter().next() {
                        keep_served_tools(self.server, &mut listing);
                        lists
                            .get_or_insert_with(|| OwnLists::new(era))
                            .set(kind, listing.items(kind).to_vec());
                        read.push(kind);
                    }
                }
                _ => failed.push(kind),
            }
        }
        if let Some(lists) = lists
            && self.bus.put_own_lists(&self.server.name, self.tenant, lists).await.is_err()
        {
            return changed;
        }
        self.announce(&read).await;
        failed
    }

    /// Gives the tenant the catalog's lists again, since the instance that had others is gone.
    pub(super) async fn withdraw(&self) {
        if self.bus.remove_own_lists(&self.server.name, self.tenant).await == Ok(true) {
            self.announce(&ListKind::ALL).await;
        }
    }

    async fn announce(&self, kinds: &[ListKind]) {
        let mut methods: Vec<_> = kinds.iter().map(|kind| kind.changed()).collect();
        // Resources and their templates share a notification.
        methods.sort_unstable();
        methods.dedup();
        for method in methods {
            let (server, tenant) = (self.server.name.clone(), self.tenant.clone());
            // A stream that opens later compares the lists.
            let _ = self.bus.announce(Notice::OwnListChanged { server, tenant, method: method.into() }).await;
        }
    }
}
