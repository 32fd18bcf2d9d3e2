//! Approvals of single calls, and standing grants.

use std::time::{Duration, SystemTime};

use mcpq_protocol::{Json, ServerName};
use serde::{Deserialize, Serialize};

use crate::backend::Fallible;
use crate::{Bus, Table, Token};

/// How long a request waits for an operator, and a decision for its call.
const LIFE: Duration = Duration::from_secs(15 * 60);
const MAX_REQUESTS: usize = 1000;

/// One tool, for one caller, through one toolset or none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    pub principal: Option<String>,
    pub toolset: Option<String>,
    pub server: ServerName,
    /// The server's own name for it.
    pub tool: String,
}

/// A call that waits for an operator's yes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ApprovalRequest {
    /// A digest of the scope and the exact arguments, so a yes fits no other call.
    pub id: Token,
    #[serde(flatten)]
    pub scope: Scope,
    /// As JSON text.
    pub arguments: String,
    pub asked: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub id: Token,
    #[serde(flatten)]
    pub scope: Scope,
    pub expires: String,
}

impl Scope {
    fn id(&self, more: &str) -> Token {
        Token::derived_from(&[Json::of(self).as_str(), more])
    }
}

impl ApprovalRequest {
    pub fn new(scope: Scope, arguments: &Json) -> Self {
        let asked = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        Self { id: scope.id(&arguments.canonical()), scope, arguments: arguments.as_str().into(), asked }
    }
}

impl Bus {
    fn requests(&self) -> Table<'_, ApprovalRequest> {
        self.table("approvals").sealed()
    }

    /// Puts a call before the operators. Says whether there was room.
    pub async fn request_approval(&self, request: &ApprovalRequest) -> Fallible<bool> {
        let index = self.table::<()>("approval-ids");
        let (ids, id) = (index.rows().await?, request.id.to_string());
        let room = ids.len() < MAX_REQUESTS || ids.contains_key(&id);
        if room {
            tokio::try_join!(index.put(&id, &(), Some(LIFE)), async {
                self.requests().put(&id, request, Some(LIFE)).await
            })?;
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
        self.grant_table().put(&grant.id.to_string(), &grant, Some(life)).await.map(|()| grant)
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
        self.grant_table().remove(&id.to_string()).await.map(|()| grant)
    }
}
