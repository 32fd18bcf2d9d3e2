//! The credentials that gateways accept, so that a worker starts no call whose credential has gone meanwhile.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::records::Table;
use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::CredentialId;

/// Gateways renew their lists with each report.
const LIFE: Duration = Duration::from_secs(7);

/// What one gateway says of credentials.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Acceptance {
    pub accepted: BTreeSet<CredentialId>,
    /// Those that it has stopped accepting lately. This outweighs the word of a gateway that has died since.
    pub dropped: BTreeSet<CredentialId>,
}

impl Acceptance {
    /// How long a credential is to be named as dropped.
    pub const DROPPED_FOR: Duration = LIFE.saturating_mul(2);
}

impl Bus {
    fn credential_table(&self) -> Table<'_, Acceptance> {
        self.table("credentials")
    }

    /// Says which credentials this gateway accepts or, with `None`, that it is leaving.
    pub async fn set_accepted(&self, acceptance: Option<&Acceptance>) -> Fallible<()> {
        let (table, row) = (self.credential_table(), self.id().to_string());
        match acceptance {
            Some(acceptance) => table.put(&row, acceptance, Some(LIFE)).await,
            None => table.remove(&row).await,
        }
    }

    /// Whether a gateway accepts the credential, and none has just dropped it. `None` while no gateway says.
    pub async fn is_accepted(&self, credential: CredentialId) -> Fallible<Option<bool>> {
        let rows = self.credential_table().rows().await?;
        let is_accepted = rows.values().any(|row| row.accepted.contains(&credential));
        let is_dropped = rows.values().any(|row| row.dropped.contains(&credential));
        Ok((!rows.is_empty()).then_some(is_accepted && !is_dropped))
    }
}
