//! The records that name the worker which is home to each caller's instance.
//!
//! Any other worker hands that caller's calls over. A record outlives its instance: that is how a caller comes to
//! be told, once, that their state is gone, instead of being given a blank instance.

use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Bus, ProcessId, Tenant, Unavailable};
use mcpq_config::Server;

use super::lists::TenantLists;

/// How long after its last use a lost instance is still reported.
const LIFE: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Homes {
    pub(super) bus: Bus,
    pub(super) server: Arc<Server>,
}

impl Homes {
    fn key(&self, tenant: &Tenant) -> String {
        format!("home:{}:{}", self.server.name, tenant.digest())
    }

    /// Makes this worker the tenant's home unless it has one, and gives the one that it had.
    pub(super) async fn claim(&self, tenant: &Tenant) -> Result<Option<ProcessId>, Unavailable> {
        self.bus.claim(&self.key(tenant), &self.bus.id(), LIFE).await
    }

    /// For a tenant whose instance is here: puts back a record that the bus has lost, and says whether another worker has
    /// become its home, as while this one was frozen. In doubt, it has not.
    pub(super) async fn has_moved(&self, tenant: &Tenant) -> bool {
        self.bus
            .hold(&self.key(tenant), LIFE)
            .await
            .is_ok_and(|home| home.is_some_and(|home| home != self.bus.id()))
    }

    pub(super) async fn renew(&self, tenant: &Tenant) {
        if !self.has_moved(tenant).await {
            let _ = self.bus.put(&self.key(tenant), &self.bus.id(), LIFE).await;
        }
    }

    pub(super) async fn forget(&self, tenant: &Tenant) {
        if tenant.owner.is_some() {
            self.lists(tenant).withdraw().await;
            // If this fails the caller is told a second time, which is the safe side.
            let _ = self.bus.take::<ProcessId>(&self.key(tenant)).await;
        }
    }

    pub(super) fn lists<'a>(&'a self, tenant: &'a Tenant) -> TenantLists<'a> {
        TenantLists { bus: &self.bus, server: &self.server, tenant }
    }
}
