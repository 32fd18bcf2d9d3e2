//! The three tools that stand in for a searched toolset's own.

use std::borrow::Cow;

use mcpq_protocol::{Error, Json, ListKind, Object, Violation};
use serde_json::json;

use crate::request::Policy;
use crate::state::catalog::{Entry, View};

const SEARCH: &str = "search_tools";
const DESCRIBE: &str = "describe_tool";
pub(super) const CALL: &str = "call_tool";
const DEFAULT_HITS: usize = 5;
const MAX_HITS: usize = 50;
const SUMMARY_CHARS: usize = 200;

/// The definitions of the tools that a client is offered, as a JSON array.
pub(crate) fn offered_tools(view: &View, policy: Option<&Policy>) -> Json {
    if view.is_searched() { definitions() } else { view.rendered(ListKind::Tools, policy).into_owned().items }
}

fn definitions() -> Json {
    let name = json!({ "type": "string", "description": "A name from search_tools." });
    let object =
        |properties, required| json!({ "type": "object", "properties": properties, "required": [required] });
    let query = json!({
        "query": { "type": "string", "description": "Words that the tool's name or description would hold." },
        "limit": { "type": "integer", "minimum": 1, "maximum": MAX_HITS, "default": DEFAULT_HITS },
    });
    let read_only = json!({ "readOnlyHint": true });
    Json::of(&json!([
        {
            "name": SEARCH,
            "description": "Finds the tools for a job, best match first.",
            "inputSchema": object(query, "query"),
            "annotations": read_only,
        },
        {
            "name": DESCRIBE,
            "description": "Gives a tool's whole definition, with the schema of its arguments.",
            "inputSchema": object(json!({ "name": name }), "name"),
            "annotations": read_only,
        },
        {
            "name": CALL,
            "description": "Calls a tool. Read its definition first.",
            "inputSchema": object(json!({ "name": name, "arguments": { "type": "object" } }), "name"),
        },
    ]))
}

pub(super) fn required<'a>(tool: &str, arguments: &'a Object<'_>, key: &str) -> Result<Cow<'a, str>, Error> {
    arguments.string(key).ok_or_else(|| mistake(tool, key, "must be a string".into()))
}

pub(super) fn unknown(tool: &str, name: &str) -> Error {
    mistake(tool, "name", format!("Unknown tool: {name}"))
}

/// In the form that a model is shown, so that it can do better.
fn mistake(tool: &str, key: &str, cause: String) -> Error {
    Error::InvalidArguments {
        tool: tool.into(),
        violations: vec![Violation { path: format!("/{key}"), cause }],
    }
}

/// The result of a search or a description. `None` for any other tool.
pub(super) fn answer(
    view: &View,
    policy: Option<&Policy>,
    tool: &str,
    arguments: &Object<'_>,
) -> Option<Result<Json, Error>> {
    let content = match tool {
        SEARCH => search(view, policy, arguments),
        DESCRIBE => describe(view, policy, arguments),
        _ => return None,
    };
    Some(content.map(as_result))
}

fn search(view: &View, policy: Option<&Policy>, arguments: &Object<'_>) -> Result<Json, Error> {
    let query = required(SEARCH, arguments, "query")?;
    let limit = arguments.read("limit").unwrap_or(DEFAULT_HITS).min(MAX_HITS);
    let hit = |entry: &Entry| {
        let description: String =
            Object::or_empty(Some(&entry.item.json)).read("description").unwrap_or_default();
        let first_line = description.lines().next().unwrap_or_default();
        json!({ "name": entry.name, "description": first_line.chars().take(SUMMARY_CHARS).collect::<String>() })
    };
    let hits: Vec<_> = view.search(&query, policy).take(limit).map(hit).collect();
    Ok(Json::of(&json!({ "tools": hits })))
}

fn describe(view: &View, policy: Option<&Policy>, arguments: &Object<'_>) -> Result<Json, Error> {
    let name = required(DESCRIBE, arguments, "name")?;
    match view.find(ListKind::Tools, &name) {
        Some(entry) if entry.item.audience.models && entry.is_visible(ListKind::Tools, policy) => {
            Ok(view.render(ListKind::Tools, entry).clone())
        }
        _ => Err(unknown(DESCRIBE, &name)),
    }
}

fn as_result(content: Json) -> Json {
    let mut result = Object::default();
    result.set("content", &json!([{ "type": "text", "text": content.as_str() }]));
    result.put("structuredContent", content);
    result.to_json()
}
