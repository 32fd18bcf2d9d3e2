//! Prompts, where it is no MCP server that defines and answers them.

use mcpq_protocol::Json;
use serde_json::{Value, json};

/// A prompt's definition, whose arguments are the properties of `schema`.
pub(crate) fn definition(name: &str, description: &str, schema: &Value) -> Json {
    let arguments = schema["properties"].as_object().into_iter().flatten().map(|(name, property)| {
        let required = schema["required"].as_array().is_some_and(|required| required.iter().any(|it| it == name));
        json!({ "name": name, "description": property["description"].as_str().unwrap_or_default(), "required": required })
    });
    Json::of(&json!({ "name": name, "description": description, "arguments": arguments.collect::<Vec<_>>() }))
}

/// One message from the user.
pub(crate) fn result(text: &str) -> Json {
    Json::of(&json!({ "messages": [{ "role": "user", "content": { "type": "text", "text": text } }] }))
}
