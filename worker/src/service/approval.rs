//! Asks for the approval that the gateway has found a call to need. The call itself asks, so the answer
//! can be for no other tool or arguments.

use std::time::Duration;

use mcpq_bus::{Approval, Bus, Control, Handle, Token};
use mcpq_protocol::{Failure, Json, Reason, ServerName, method};
use serde_json::{Value, json};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub(super) async fn obtain(
    bus: &Bus,
    server: &ServerName,
    handle: &Handle,
    approval: &Approval,
) -> Result<(), Failure> {
    let (approved, approver) = match approval {
        Approval::Caller(message) => (ask_user(handle, message).await, "the user"),
        Approval::Operator(request) => (await_operator(bus, *request).await, "an operator"),
    };
    if !approved {
        return Err(Failure::not_run(Reason::Denied, format!("{approver} did not approve the call")));
    }
    // The gateway's check is as old as the question.
    let controls =
        bus.controls().await.map_err(|cause| Failure::not_run(Reason::Unavailable, cause.to_string()))?;
    let tool = handle.call().subject.as_deref();
    if controls.values().any(|control| switches_off(control, server, tool)) {
        return Err(Failure::not_run(Reason::Denied, "an operator has switched the tool off"));
    }
    Ok(())
}

/// Says whether the user approved. An error counts as a refusal.
async fn ask_user(handle: &Handle, message: &str) -> bool {
    let field = json!({ "type": "boolean", "title": "Run it", "default": false });
    let form = json!({ "type": "object", "properties": { "approve": field }, "required": ["approve"] });
    let params = Json::of(&json!({ "message": message, "requestedSchema": form }));
    let Ok(answer) = handle.ask(method::ELICIT.into(), Some(params)).await else { return false };
    let answer: Value = answer.read().unwrap_or_default();
    answer["action"] == "accept" && answer["content"]["approve"] == true
}

/// Says whether an operator approved, however long that takes.
async fn await_operator(bus: &Bus, request: Token) -> bool {
    loop {
        match bus.take_decision(request).await {
            Ok(Some(approved)) => return approved,
            Ok(None) | Err(_) => tokio::time::sleep(POLL_INTERVAL).await,
        }
    }
}

/// Whether a control switches off this tool, or its whole server.
fn switches_off(control: &Control, server: &ServerName, tool: Option<&str>) -> bool {
    let Control::Switch { server: switched_server, tool: switched_tool, on: false } = control else {
        return false;
    };
    switched_server == server && (switched_tool.is_none() || switched_tool.as_deref() == tool)
}
