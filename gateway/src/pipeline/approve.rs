//! Finds the approval that a call needs, or tells the worker whom to ask for it.

use mcpq_bus::{Approval, ApprovalRequest, Bus, Call, Scope};
use mcpq_protocol::{Abilities, Error, Failure, Json, Object, Reason};

use super::target::Target;
use crate::request::Client;

/// Whoever approves must be shown all of the arguments.
const MAX_ARGUMENTS: usize = 64 << 10;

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
    let how = if bus.is_granted(&scope).await? {
        "approved by a standing grant"
    } else {
        for_this_call(bus, target, scope, call).await?
    };
    if let Some(entry) = &mut call.audit {
        entry.record.detail = Some(how.into());
    }
    Ok(())
}

/// Says, for the audit trail, how the call is approved.
async fn for_this_call(
    bus: &Bus,
    target: &Target,
    scope: Scope,
    call: &mut Call,
) -> Result<&'static str, Error> {
    let arguments =
        Object::or_empty(call.params.as_ref()).json("arguments").unwrap_or_else(Json::empty_object);
    if arguments.as_str().len() > MAX_ARGUMENTS {
        return Err(Error::too_large(format!(
            "a call that needs approval may have {MAX_ARGUMENTS} bytes of arguments"
        )));
    }
    let request = ApprovalRequest::new(scope, &arguments);
    match bus.take_decision(request.id).await? {
        Some(true) => return Ok("approved by an operator"),
        Some(false) => return Err(Error::denied("an operator did not approve the call")),
        None => {}
    }
    if call.caller.abilities.covers(Abilities::ELICITATION_FORM) {
        let Scope { server, tool, .. } = &request.scope;
        let message =
            format!("Run the tool {tool:?} of {server} with these arguments?\n\n{}", request.arguments);
        call.approval = Some(Approval::Caller(message).into());
        return Ok("approval asked of the user");
    }
    if !bus.request_approval(&request).await? {
        return Err(Failure::not_run(Reason::Overloaded, "too many calls are waiting for approval").into());
    }
    if !target.server.terms().hold_for_approval {
        let message = format!(
            "this tool needs approval: have an operator run `mcpq approvals approve {}`, then send the same call again",
            request.id
        );
        return Err(Failure::not_run(Reason::ApprovalRequired, message).into());
    }
    call.approval = Some(Approval::Operator(request.id).into());
    Ok("held for an operator")
}
