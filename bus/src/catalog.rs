//! The catalog: what workers publish about their servers, for gateways to answer from.

use std::collections::BTreeMap;

use mcpq_protocol::{Era, Listing, ServerName};
use serde::{Deserialize, Serialize};

use crate::backend::{Edit, Fallible};
use crate::{Bus, Notice, Table, wire};

/// How long the mark of a removal is kept, for gateways that were cut off to see it.
const MARK_LIFE: std::time::Duration = std::time::Duration::from_secs(7 * 24 * 3600);

/// All that a gateway needs to know about one server. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    pub terms: Terms,
    /// One for each era that the server speaks.
    pub listings: Vec<(Era, Listing)>,
}

/// The part of a server's configuration that gateways apply.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    pub prefix: String,
    pub timeout_ms: u64,
    pub max_queue: usize,
    pub partitions: u16,
    /// Globs; `None` goes by annotations.
    pub retry_safe: Option<Vec<String>>,
    pub include: Option<Vec<String>>,
    pub exclude: Vec<String>,
    pub forward_headers: Vec<String>,
    /// Whether each session has state of its own at the server.
    pub per_session: bool,
    pub approval: Vec<String>,
    pub hold_for_approval: bool,
    pub pin: bool,
    pub cache: Option<crate::CacheTerms>,
    pub tasks: Vec<String>,
    pub task_after_ms: Option<u64>,
    pub task_timeout_ms: u64,
    /// Globs over the client notifications that become calls to this server.
    pub notifications: Vec<String>,
}

/// A server's row in the catalog's index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publication {
    /// The digest of the definition. `None` marks a removal, which tells it apart from lost data.
    pub version: Option<String>,
    /// The workers that answer for it.
    pub pool: String,
}

impl Definition {
    pub fn version(&self) -> String {
        mcpq_protocol::digest(&wire::encode(self))
    }

    /// The listing for callers of an era: their own, if the server speaks it.
    pub fn listing(&self, era: Era) -> Option<&(Era, Listing)> {
        self.listings.iter().find(|(spoken, _)| *spoken == era).or(self.listings.first())
    }
}

impl Bus {
    fn index(&self) -> Table<'_, Publication> {
        self.table("catalog")
    }

    fn definitions(&self) -> Table<'_, Definition> {
        self.table("definitions")
    }

    pub async fn catalog(&self) -> Fallible<BTreeMap<ServerName, Publication>> {
        let rows = self.index().rows().await?;
        Ok(rows.into_iter().filter_map(|(name, row)| Some((name.try_into().ok()?, row))).collect())
    }

    pub async fn definition(&self, server: &ServerName) -> Fallible<Option<Definition>> {
        self.definitions().row(server.as_str()).await
    }

    /// Replaces a server's definition, or with `None` takes the server out of the catalog.
    pub async fn publish(
        &self,
        server: &ServerName,
        pool: &str,
        definition: Option<&Definition>,
    ) -> Fallible<()> {
        self.write_catalog(server, pool, definition, false).await
    }

    /// Puts back a definition that the bus has lost, unless a worker has been quicker.
    pub async fn restore(&self, server: &ServerName, pool: &str, definition: &Definition) -> Fallible<()> {
        self.write_catalog(server, pool, Some(definition), true).await
    }

    async fn write_catalog(
        &self,
        server: &ServerName,
        pool: &str,
        definition: Option<&Definition>,
        only_if_absent: bool,
    ) -> Fallible<()> {
        let publication = Publication { version: definition.map(Definition::version), pool: pool.into() };
        let edits = [
            self.index().edit(server.as_str(), Some(&publication)),
            self.definitions().edit(server.as_str(), definition),
        ];
        let life = definition.is_none().then_some(MARK_LIFE);
        self.backend().edit_tables(&edits.map(|edit| Edit { only_if_absent, life, ..edit })).await?;
        self.announce(Notice::CatalogChanged).await
    }
}
