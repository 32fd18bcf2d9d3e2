//! The credentials that gateways accept, so that a worker starts no call whose credential has gone meanwhile.

use std::collections::BTreeSet;
use std::time::Duration;

use super::records::Table;
use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::CredentialId;

/// Gateways renew their lists with each report.
const LIFE: Duration = Duration::from_secs(7);

impl Bus {
    fn credential_table(&self) -> Table<'_, BTreeSet<CredentialId>> {
        self.table("credentials")
    }

    /// Says which credentials this gateway accepts or, with `None`, that it is leaving.
    pub async fn set_accepted(&self, credentials: Option<&BTreeSet<CredentialId>>) -> Fallible<()> {
        let (table, row) = (self.credential_table(), self.id().to_string());
        match credentials {
            Some(credentials) => table.put(&row, credentials, Some(LIFE)).await,
            None => table.remove(&row).await,
        }
    }

    /// The credentials that any gateway accepts. `None` while no gateway says.
    pub async fn accepted(&self) -> Fallible<Option<BTreeSet<CredentialId>>> {
        let rows = self.credential_table().rows().await?;
        Ok((!rows.is_empty()).then(|| rows.into_values().flatten().collect()))
    }
}
