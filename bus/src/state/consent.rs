//! Approvals of single calls, and standing grants.

use std::time::{Duration, SystemTime};

use super::records::Table;
use crate::error::Fallible;
use crate::handle::Bus;
use crate::stored::{ApprovalRequest, Grant, Scope, Token};

/// How long a request waits for an operator, and a decision for its call.
const LIFE: Duration = Duration::from_secs(15 * 60);
const MAX_REQUESTS: usize = 1000;

impl Bus {
    fn requests(&self) -> Table<'_, ApprovalRequest> {
        self.table("approvals").sealed()
    }

    /// Puts a call before the operators. Says whether there was room.
    pub async fn request_approval(&self, request: &ApprovalRequest) -> Fallible<bool> {
        let index = self.table::<()>("approval-ids");
        let ids = index.rows().await?;
        let id = request.id.to_string();
        let room = ids.len() < MAX_REQUESTS || ids.contains_key(&id);
        if room {
            let requests = self.requests();
            tokio::try_join!(index.put(&id, &(), Some(LIFE)), requests.put(&id, request, Some(LIFE)))?;
        }
        Ok(room)
    }

    pub async fn approval_requests(&self) -> Fallible<Vec<ApprovalRequest>> {
        let mut requests: Vec<_> = self.requests().rows().await?.into_values().collect();
        requests.sort_by(|a, b| a.asked.cmp(&b.asked));
        Ok(requests)
    }

    /// Records an operator's yes or no, and gives the request, if there is one.
    pub async fn decide(&self, id: Token, approved: bool) -> Fallible<Option<ApprovalRequest>> {
        let Some(request) = self.requests().row(&id.to_string()).await? else { return Ok(None) };
        self.put(&format!("decision:{id}"), &approved, LIFE).await?;
        self.requests().remove(&id.to_string()).await?;
        self.table::<()>("approval-ids").remove(&id.to_string()).await?;
        Ok(Some(request))
    }

    /// Uses up the decision on a request. Of several calls, one gets it.
    pub async fn take_decision(&self, id: Token) -> Fallible<Option<bool>> {
        self.take(&format!("decision:{id}")).await
    }

    fn grant_table(&self) -> Table<'_, Grant> {
        self.table("grants")
    }

    pub async fn grant(&self, scope: Scope, life: Duration) -> Fallible<Grant> {
        let grant = Grant {
            id: scope.id(""),
            scope,
            expires: humantime::format_rfc3339_seconds(SystemTime::now() + life).to_string(),
        };
        self.grant_table().put(&grant.id.to_string(), &grant, Some(life)).await?;
        Ok(grant)
    }

    /// Read for every call, so a revocation holds at once on all gateways.
    pub async fn is_granted(&self, scope: &Scope) -> Fallible<bool> {
        Ok(self.grant_table().row(&scope.id("").to_string()).await?.is_some())
    }

    pub async fn grants(&self) -> Fallible<Vec<Grant>> {
        Ok(self.grant_table().rows().await?.into_values().collect())
    }

    pub async fn revoke(&self, id: Token) -> Fallible<Option<Grant>> {
        let grant = self.grant_table().row(&id.to_string()).await?;
        self.grant_table().remove(&id.to_string()).await?;
        Ok(grant)
    }
}
