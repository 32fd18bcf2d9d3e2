//! Approvals of single calls, and standing grants.

use std::time::{Duration, SystemTime};

use mcpq_protocol::{Abilities, Failure, Reason};

use super::records::Table;
use crate::backend::Edit;
use crate::error::Fallible;
use crate::handle::Bus;
use crate::room::Purpose;
use crate::share::has_share;
use crate::stored::{ApprovalRequest, Call, Grant, Party, Scope, Token};

/// How long a request waits for an operator, and a decision for its call.
const LIFE: Duration = Duration::from_secs(15 * 60);
const MAX_REQUESTS: usize = 1000;

/// Whoever approves must be shown all of the arguments.
const MAX_ARGUMENTS: usize = 64 << 10;

/// How a call that needs approval is to get it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Consent {
    Granted,
    /// An operator has said yes to this request, and no call has used that up.
    Given(Token),
    /// The user is to be asked, with this message.
    FromUser(String),
    /// The call is to wait for an operator's decision on this request.
    Awaited(Token),
}

impl Bus {
    /// Finds how `call` can be approved, or puts it before the operators. With `hold`, it may wait for them.
    ///
    /// It uses up no yes, since the call may still be refused for another reason.
    pub async fn seek_consent(&self, scope: Scope, call: &Call, hold: bool) -> Result<Consent, Failure> {
        if self.is_granted(&scope).await? {
            return Ok(Consent::Granted);
        }
        let arguments = call.arguments();
        if arguments.as_str().len() > MAX_ARGUMENTS {
            let message = format!("a call that needs approval may have {MAX_ARGUMENTS} bytes of arguments");
            return Err(Failure::not_run(Reason::TooLarge, message));
        }
        let request = ApprovalRequest::new(scope, &arguments);
        match self.get(&decision_key(request.id)).await? {
            Some(true) => return Ok(Consent::Given(request.id)),
            Some(false) => {
                self.take_decision(request.id).await?;
                return Err(Failure::not_run(Reason::Denied, "an operator did not approve the call"));
            }
            None => {}
        }
        if call.caller.abilities.covers(Abilities::ELICITATION_FORM) {
            let Scope { server, tool, .. } = &request.scope;
            let arguments = &request.arguments;
            return Ok(Consent::FromUser(format!(
                "Run the tool {tool:?} of {server} with these arguments?\n\n{arguments}"
            )));
        }
        if !self.request_approval(&request).await? {
            return Err(Failure::not_run(Reason::Overloaded, "too many calls are waiting for approval"));
        }
        if !hold {
            let message = format!(
                "this tool needs approval: have an operator run `mcpq approvals approve {}`, then send the same call again",
                request.id
            );
            return Err(Failure::not_run(Reason::ApprovalRequired, message));
        }
        Ok(Consent::Awaited(request.id))
    }

    fn requests(&self) -> Table<'_, ApprovalRequest> {
        self.table("approvals").sealed()
    }

    /// Puts a call before the operators. Says whether there was room.
    pub async fn request_approval(&self, request: &ApprovalRequest) -> Fallible<bool> {
        let index = self.table::<()>("approval-ids");
        let ids = index.rows().await?;
        let id = request.id.to_string();
        let parties = self.table::<Option<Party>>("approval-parties");
        let party = request.scope.principal.as_deref().map(Party::named);
        if !ids.contains_key(&id) {
            self.check_room(Purpose::Promise, party.unwrap_or_default(), request.arguments.len())?;
            let is_own = |(id, owner): &(String, Option<Party>)| *owner == party && ids.contains_key(id);
            let may_be_past_share = party.is_some() && !has_share(MAX_REQUESTS, ids.len(), ids.len());
            let own =
                if may_be_past_share { parties.rows().await?.into_iter().filter(is_own).count() } else { 0 };
            if !has_share(MAX_REQUESTS, ids.len(), own) {
                return Ok(false);
            }
        }

        let edits = [
            index.edit(&id, Some(&())),
            parties.edit(&id, Some(&party)),
            self.requests().edit(&id, Some(request)),
        ];
        self.backend().edit_tables(&edits.map(|edit| Edit { life: Some(LIFE), ..edit })).await?;
        Ok(true)
    }

    /// Whether a request is still before the operators.
    pub async fn is_undecided(&self, id: Token) -> Fallible<bool> {
        Ok(self.table::<()>("approval-ids").row(&id.to_string()).await?.is_some())
    }

    pub async fn approval_requests(&self) -> Fallible<Vec<ApprovalRequest>> {
        let mut requests: Vec<_> = self.requests().rows().await?.into_values().collect();
        requests.sort_by(|a, b| a.asked.cmp(&b.asked));
        Ok(requests)
    }

    /// Records an operator's yes or no, and gives the request, if there is one.
    pub async fn decide(&self, id: Token, approved: bool) -> Fallible<Option<ApprovalRequest>> {
        let Some(request) = self.requests().row(&id.to_string()).await? else { return Ok(None) };
        self.put(&decision_key(id), &approved, LIFE).await?;
        let remove = |table| self.table::<()>(table).edit(&id.to_string(), None);
        self.backend().edit_tables(&["approvals", "approval-ids", "approval-parties"].map(remove)).await?;
        Ok(Some(request))
    }

    /// Uses up the decision on a request. Of several calls, one gets it.
    pub async fn take_decision(&self, id: Token) -> Fallible<Option<bool>> {
        self.take(&decision_key(id)).await
    }

    /// Puts back the yes that a call has taken, and could not use.
    pub async fn return_approval(&self, id: Token) -> Fallible<()> {
        self.claim(&decision_key(id), &true, LIFE).await?;
        Ok(())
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

fn decision_key(id: Token) -> String {
    format!("decision:{id}")
}
