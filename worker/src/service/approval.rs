//! Gets the yes that the gateway has found a call to need. It is asked for by the call itself, so it
//! can be for no other tool or arguments.

use std::time::Duration;

use mcpq_bus::{Approval, Bus, Handle};
use mcpq_protocol::{Failure, Json, Reason, method};
use serde_json::{Value, json};

const POLL: Duration = Duration::from_millis(200);

pub(super) async fn obtain(bus: &Bus, handle: &Handle, approval: &Approval) -> Result<(), Failure> {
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
    approved
        .then_some(())
        .ok_or_else(|| Failure::not_run(Reason::Denied, format!("{by} did not approve the call")))
}
