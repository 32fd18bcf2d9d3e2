//! The catalog: what workers publish about their servers, for gateways to answer from.

use std::collections::BTreeMap;
use std::time::Duration;

use mcpq_protocol::ServerName;

use super::records::Table;
use crate::backend::Edit;
use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::{Definition, Notice, Publication, Terms};

const DEFINITIONS: &str = "definitions";
/// How long the mark of a removal is kept, for gateways that were cut off to see it.
const MARK_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

/// A worker renews its dissent with each report.
const DISSENT_LIFE: Duration = Duration::from_secs(7);

/// A worker's own terms for each server whose definition in the catalog is not that worker's.
type Dissent = BTreeMap<ServerName, Terms>;

impl Bus {
    fn dissent_table(&self) -> Table<'_, Dissent> {
        self.table("dissent")
    }

    /// Has gateways apply this worker's terms beside those of the catalog, so that the stricter win.
    pub async fn set_dissent(&self, dissent: &Dissent) -> Fallible<()> {
        let (table, row) = (self.dissent_table(), self.id().to_string());
        if dissent.is_empty() {
            table.remove(&row).await
        } else {
            table.put(&row, dissent, Some(DISSENT_LIFE)).await
        }
    }

    /// For each server, the terms of the live workers whose definition is not the catalog's.
    pub async fn dissent(&self) -> Fallible<BTreeMap<ServerName, Vec<Terms>>> {
        let mut all: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (server, terms) in self.dissent_table().rows().await?.into_values().flatten() {
            let known = all.entry(server).or_default();
            if !known.contains(&terms) {
                known.push(terms);
            }
        }
        Ok(all)
    }

    fn index(&self) -> Table<'_, Publication> {
        self.table("catalog")
    }

    fn definitions(&self) -> Table<'_, Definition> {
        self.table(DEFINITIONS)
    }

    pub async fn catalog(&self) -> Fallible<BTreeMap<ServerName, Publication>> {
        let rows = self.index().rows().await?;
        Ok(rows.into_iter().filter_map(|(name, row)| Some((name.try_into().ok()?, row))).collect())
    }

    pub async fn definition(&self, server: &ServerName) -> Fallible<Option<Definition>> {
        self.definitions().row(server.as_str()).await
    }

    /// Where the bus has lost a server's definition and kept its row in the index, as eviction can, drops that row too.
    /// Workers and gateways that have the definition then put it back.
    pub async fn report_missing(&self, server: &ServerName) -> Fallible<()> {
        // It may be there, in the format of a later release.
        if !self.backend().read_table(DEFINITIONS, Some(server.as_str())).await?.is_empty()
            || self.index().row(server.as_str()).await?.is_none_or(|row| row.version.is_none())
        {
            return Ok(());
        }
        self.index().remove(server.as_str()).await?;
        self.announce(Notice::CatalogChanged).await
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
