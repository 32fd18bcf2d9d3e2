//! Gets the yes that the gateway has found a call to need. It is asked for by the call itself, so it
//! can be for no other tool or arguments.

use std::time::Duration;

use mcpq_bus::{Approval, Bus, Control, Handle};
use mcpq_protocol::{Failure, Json, Reason, ServerName, method};
use serde_json::{Value, json};

const POLL: Duration = Duration::from_millis(200);

pub(super) async fn obtain(
    bus: &Bus,
    server: &ServerName,
    handle: &Handle,
    approval: &Approval,
) -> Result<(), Failure> {
    let (approved, by) = match approval {
        Approval::Caller(message) => {
            let field = json!({ "type": "boolean", "title": "Run it", "default": false });
            let form =
                json!({ "type": "object", "properties": { "approve": field }, "required": ["approve"] });
            let answer = handle
                .ask(
                    method::ELICIT.into(),
                    Some(Json::of(&json!({ "message": message, "requestedSchema": form }))),
                )
                .await;
            let answer: Value = answer.ok().and_then(|answer| answer.read()).unwrap_or_default();
            (answer["action"] == "accept" && answer["content"]["approve"] == true, "the user")
        }
        Approval::Operator(request) => loop {
            match bus.take_decision(*request).await {
                Ok(Some(approved)) => break (approved, "an operator"),
                Ok(None) | Err(_) => tokio::time::sleep(POLL).await,
            }
        },
    };
    if !approved {
        return Err(Failure::not_run(Reason::Denied, format!("{by} did not approve the call")));
    }
    // The gateway's check is as old as the question.
    let is_off = |control: &Control| matches!(control, Control::Switch { server: switched, tool, on: false } if switched == server && (tool.is_none() || *tool == handle.call().subject));
    match bus.controls().await {
        Ok(controls) if controls.values().any(is_off) => {
            Err(Failure::not_run(Reason::Denied, "an operator has switched the tool off"))
        }
        Ok(_) => Ok(()),
        Err(cause) => Err(Failure::not_run(Reason::Unavailable, cause.to_string())),
    }
}
