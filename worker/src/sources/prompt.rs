//! Prompts, where it is no MCP server that defines and answers them.

use mcpq_protocol::Json;
use serde_json::{Value, json};

/// A prompt's definition, whose arguments are the properties of `schema`.
pub(crate) fn definition(name: &str, description: &str, schema: &Value) -> Json {
    let mut arguments = Vec::new();
    for (name, property) in schema["properties"].as_object().into_iter().flatten() {
        let description = property["description"].as_str().unwrap_or_default();
        let required =
            schema["required"].as_array().is_some_and(|names| names.iter().any(|other| other == name));
        arguments.push(json!({ "name": name, "description": description, "required": required }));
    }
    Json::of(&json!({ "name": name, "description": description, "arguments": arguments }))
}

/// One message from the user.
pub(crate) fn result(text: &str) -> Json {
    Json::of(&json!({ "messages": [{ "role": "user", "content": { "type": "text", "text": text } }] }))
}
