//! Turns away a call that its tool cannot take, before it costs a place in a queue.

use mcpq_protocol::{Era, Error};
use serde::Deserialize;
use serde_json::Value;

use super::{Ask, Target};
use crate::client::Client;

pub(super) fn request(client: &Client, ask: &Ask<'_>, target: &Target) -> Result<(), Error> {
    // A server of the other era would ignore these, and start the tool again.
    let is_retry = ask.params.has("requestState") || ask.params.has("inputResponses");
    if is_retry && client.era() == Era::Stateless && target.server.era_for(Era::Stateless) == Era::Handshake {
        return Err(Error::InvalidParams(
            "Invalid params: `requestState` is not one that was given out".into(),
        ));
    }
    if !target.is_tool {
        return Ok(());
    }
    let text =
        ask.params.raw("arguments").map(|raw| raw.get()).filter(|text| *text != "null").unwrap_or("{}");
    if !text.starts_with('{') {
        return Err(Error::InvalidParams("Invalid params: `arguments` must be an object".into()));
    }
    // What has no value in Rust, such as 1e999, is for the server to judge.
    let (Some(tool), Some(arguments)) = (&target.item, decode(text)) else { return Ok(()) };
    for mirror in tool.mirrors.iter().filter(|_| client.era() == Era::Stateless) {
        if !mirror.agrees(client.headers.get(&mirror.header).map(|value| value.as_bytes()), &arguments) {
            return Err(Error::HeaderMismatch(format!("{} does not match the arguments", mirror.header)));
        }
    }
    match tool.schema.violations(&tool.json, &arguments) {
        violations if violations.is_empty() => Ok(()),
        violations => Err(Error::InvalidArguments { tool: ask.required("name")?.into(), violations }),
    }
}

fn decode(text: &str) -> Option<Value> {
    let mut deserializer = serde_json::Deserializer::from_str(text);
    // The body has passed `max_depth`.
    deserializer.disable_recursion_limit();
    Value::deserialize(&mut deserializer).ok()
}
