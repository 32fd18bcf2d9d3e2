//! The resources that somebody, on some gateway, has subscribed to.

use std::collections::BTreeSet;
use std::time::Duration;

use mcpq_protocol::ServerName;

use super::records::Table;
use crate::backend::Edit;
use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::Notice;

const WATCHES_AT_ONCE: usize = 100;

impl Bus {
    /// How long a watch lasts. Gateways renew those of their open streams, so one that nobody
    /// listens to lapses without anyone having to count subscribers.
    pub const WATCH_LIFE: Duration = Duration::from_secs(60);

    fn watch_table(&self, server: &ServerName) -> Table<'_, ()> {
        self.table(format!("watches:{server}"))
    }

    /// Asks every worker of a server to subscribe to these resources.
    pub async fn watch(&self, server: &ServerName, uris: &[String]) -> Fallible<()> {
        let table = self.watch_table(server);
        let edits =
            uris.iter().map(|uri| Edit { life: Some(Self::WATCH_LIFE), ..table.edit(uri, Some(&())) });
        // A script takes only so many arguments.
        for edits in edits.collect::<Vec<_>>().chunks(WATCHES_AT_ONCE) {
            self.backend().edit_tables(edits).await?;
        }
        self.announce(Notice::WatchesChanged(server.clone())).await
    }

    pub async fn watches(&self, server: &ServerName) -> Fallible<BTreeSet<String>> {
        Ok(self.watch_table(server).rows().await?.into_keys().collect())
    }
}
