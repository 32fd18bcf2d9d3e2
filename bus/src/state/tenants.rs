//! What gateways and workers tell each other about the instance of one tenant.

use std::time::Duration;

use mcpq_protocol::ServerName;

use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::{OwnLists, Tenant};

fn key(topic: &str, server: &ServerName, tenant: &Tenant) -> String {
    format!("{topic}:{server}:{}", tenant.digest())
}

/// Tenants whose lists are alike share one copy.
fn key_of_lists(server: &ServerName, version: &str) -> String {
    format!("lists:{server}:{version}")
}

impl Bus {
    /// How long a tenant's lists last. Their worker puts them again while the instance lives.
    pub const OWN_LISTS_LIFE: Duration = Duration::from_secs(600);

    pub async fn put_own_lists(
        &self,
        server: &ServerName,
        tenant: &Tenant,
        lists: &OwnLists,
    ) -> Fallible<()> {
        let version = lists.version();
        self.put(&key_of_lists(server, &version), lists, Self::OWN_LISTS_LIFE).await?;
        self.put(&key("own-lists", server, tenant), &version, Self::OWN_LISTS_LIFE).await
    }

    /// Says whether the tenant had any.
    pub async fn remove_own_lists(&self, server: &ServerName, tenant: &Tenant) -> Fallible<bool> {
        Ok(self.take::<String>(&key("own-lists", server, tenant)).await?.is_some())
    }

    pub async fn own_lists_version(&self, server: &ServerName, tenant: &Tenant) -> Fallible<Option<String>> {
        self.get(&key("own-lists", server, tenant)).await
    }

    pub async fn own_lists(&self, server: &ServerName, version: &str) -> Fallible<Option<OwnLists>> {
        self.get(&key_of_lists(server, version)).await
    }

    /// Keeps the tenant's instance from going idle for `time`, for a use that takes no call.
    pub async fn mark_in_use(&self, server: &ServerName, tenant: &Tenant, time: Duration) -> Fallible<()> {
        self.put(&key("in-use", server, tenant), &true, time).await
    }

    pub async fn is_marked_in_use(&self, server: &ServerName, tenant: &Tenant) -> Fallible<bool> {
        Ok(self.get::<bool>(&key("in-use", server, tenant)).await?.is_some())
    }
}
