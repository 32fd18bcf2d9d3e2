//! Finds how a call that needs approval is to get it, and tells its worker.

use mcpq_bus::{Approval, Bus, Call, Consent, Scope};
use mcpq_protocol::Error;

use super::target::Target;
use crate::request::Client;

pub(super) async fn find_or_request(
    bus: &Bus,
    client: &Client,
    target: &Target,
    call: &mut Call,
) -> Result<(), Error> {
    let scope = Scope {
        principal: client.caller.principal.clone(),
        toolset: client.endpoint.toolset(),
        server: target.server.name.clone(),
        tool: target.subject.clone().unwrap_or_default(),
    };
    let (approval, how) = match bus.seek_consent(scope, call, target.server.terms().hold_for_approval).await?
    {
        Consent::Granted => (None, "approved by a standing grant"),
        Consent::Given(request) => (Some(Approval::Operator(request)), "approved by an operator"),
        Consent::FromUser(message) => (Some(Approval::Caller(message)), "approval asked of the user"),
        Consent::Awaited(request) => (Some(Approval::Operator(request)), "held for an operator"),
    };
    call.approval = approval.map(Box::new);
    if let Some(entry) = &mut call.audit {
        entry.record.detail = Some(how.into());
    }
    Ok(())
}
