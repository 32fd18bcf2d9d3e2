//! Turns away a call that its tool cannot take, before it costs a place in a queue.

use mcpq_protocol::{Era, Error, Object, duplicate_key};
use serde::Deserialize;
use serde_json::Value;

use super::target::Target;
use crate::request::{Client, ParsedRequest};

/// Refuses parameters that a server could read otherwise than mcpq does.
pub(super) fn unambiguous(request: &ParsedRequest<'_>) -> Result<(), Error> {
    if let Some(key) = request.raw.and_then(|params| duplicate_key(params.as_str())) {
        return Err(Error::InvalidRequest(format!(
            "the key {:?} occurs twice",
            &key[..key.floor_char_boundary(100)]
        )));
    }
    // Go's decoder ignores case, and even takes ſ for s.
    const DECISIVE: [&str; 5] = ["name", "arguments", "uri", "ref", "type"];
    let is_lookalike = |key: &str| {
        !DECISIVE.contains(&key)
            && DECISIVE.iter().any(|decisive| decisive.to_uppercase() == key.to_uppercase())
    };
    let reference = request.params.object("ref").unwrap_or_default();
    match request.params.iter().chain(reference.iter()).find(|(key, _)| is_lookalike(key)) {
        Some((key, _)) => Err(Error::InvalidRequest(format!("the key {key:?} is in the wrong case"))),
        None => Ok(()),
    }
}

pub(super) fn arguments(client: &Client, request: &ParsedRequest<'_>, target: &Target) -> Result<(), Error> {
    // A server of the other era would ignore these, and start the tool again.
    if request.is_later_round()
        && client.era() == Era::Stateless
        && target.server.era_for(Era::Stateless) == Era::Handshake
    {
        return Err(Error::InvalidParams(
            "Invalid params: `requestState` is not one that was given out".into(),
        ));
    }
    if !target.is_tool() {
        return Ok(());
    }
    let inner = target.params.as_ref().map(|params| Object::or_empty(Some(params)));
    let params = inner.as_ref().unwrap_or(&request.params);
    let text = params.raw("arguments").map(|raw| raw.get()).filter(|text| *text != "null").unwrap_or("{}");
    if !text.starts_with('{') {
        return Err(Error::InvalidParams("Invalid params: `arguments` must be an object".into()));
    }
    let Some(tool) = target.entry.as_ref().map(|entry| &entry.item) else { return Ok(()) };
    // What has no value in Rust, such as 1e999, is for the server to judge.
    let Some(arguments) = decode(text) else { return Ok(()) };
    if client.era() == Era::Stateless && inner.is_none() {
        for mirror in &tool.mirrors {
            let header = client.headers.get(&mirror.header).map(|value| value.as_bytes());
            if !mirror.agrees(header, &arguments) {
                return Err(Error::HeaderMismatch(format!("{} does not match the arguments", mirror.header)));
            }
        }
    }
    let violations = tool.schema.violations(&tool.json, &arguments);
    if violations.is_empty() {
        return Ok(());
    }
    Err(Error::InvalidArguments { tool: params.string("name").unwrap_or_default().into(), violations })
}

fn decode(text: &str) -> Option<Value> {
    let mut deserializer = serde_json::Deserializer::from_str(text);
    // The body has passed `max_depth`.
    deserializer.disable_recursion_limit();
    Value::deserialize(&mut deserializer).ok()
}
