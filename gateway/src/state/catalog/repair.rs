//! Mends a definition that the official clients would refuse, and with it the whole list that it is in.
//!
//! Only the faulty members are touched, so a sound definition keeps its bytes.

use mcpq_protocol::{Era, Json, ListKind, Object};
use serde_json::{Value, json};

use super::javascript;

pub(super) enum Verdict {
    Sound,
    /// With the names of the members that were mended or dropped.
    Repaired(Json, Vec<&'static str>),
    /// A tool whose arguments are no object cannot be called.
    Unusable,
}

/// What the specification allows for an optional member.
enum Shape {
    Text,
    Flag,
    Integer,
    Fraction,
    Timestamp,
    Choice(&'static [&'static str]),
    List(&'static Shape),
    /// An object. It may have other members too, and must have `required` if that is given.
    Record {
        members: Members,
        required: Option<&'static str>,
    },
}

type Members = &'static [(&'static str, Shape)];

const fn record(members: Members) -> Shape {
    Shape::Record { members, required: None }
}

const ICON: Shape = Shape::Record {
    members: &[
        ("src", Shape::Text),
        ("mimeType", Shape::Text),
        ("sizes", Shape::List(&Shape::Text)),
        ("theme", Shape::Choice(&["light", "dark"])),
    ],
    required: Some("src"),
};
const ANY_ITEM: Members = &[
    ("title", Shape::Text),
    ("description", Shape::Text),
    ("icons", Shape::List(&ICON)),
    ("_meta", record(&[])),
];
const TOOL_HINTS: Members = &[
    ("title", Shape::Text),
    ("readOnlyHint", Shape::Flag),
    ("destructiveHint", Shape::Flag),
    ("idempotentHint", Shape::Flag),
    ("openWorldHint", Shape::Flag),
];
const EXECUTION: Members = &[("taskSupport", Shape::Choice(&["forbidden", "optional", "required"]))];
const TOOL: Members = &[("annotations", record(TOOL_HINTS)), ("execution", record(EXECUTION))];
const PROMPT_ARGUMENT: Shape = Shape::Record {
    members: &[
        ("name", Shape::Text),
        ("title", Shape::Text),
        ("description", Shape::Text),
        ("required", Shape::Flag),
    ],
    required: Some("name"),
};
const PROMPT: Members = &[("arguments", Shape::List(&PROMPT_ARGUMENT))];
const RESOURCE_HINTS: Members = &[
    ("audience", Shape::List(&Shape::Choice(&["user", "assistant"]))),
    ("priority", Shape::Fraction),
    ("lastModified", Shape::Timestamp),
];
const RESOURCE: Members =
    &[("mimeType", Shape::Text), ("size", Shape::Integer), ("annotations", record(RESOURCE_HINTS))];
const SCHEMA: Members = &[("$schema", Shape::Text), ("required", Shape::List(&Shape::Text))];

/// `era` is the one in which the server gave the definition.
pub(super) fn check(kind: ListKind, definition: &Object<'_>, era: Era) -> Verdict {
    let mut item = definition.clone();
    let mut faults = fit_members(&mut item, ANY_ITEM);
    match kind {
        ListKind::Tools => {
            faults.extend(fit_members(&mut item, TOOL));
            match fit_schemas(&mut item, era) {
                Some(mended) => faults.extend(mended),
                None => return Verdict::Unusable,
            }
        }
        ListKind::Prompts => faults.extend(fit_members(&mut item, PROMPT)),
        ListKind::Resources | ListKind::Templates => {
            faults.extend(fit_members(&mut item, RESOURCE));
            if definition.string("name").is_none() {
                item.set("name", &definition.string(kind.key()));
                faults.push("name");
            }
        }
    }
    if faults.is_empty() { Verdict::Sound } else { Verdict::Repaired(item.to_json(), faults) }
}

/// Mends or drops each member that does not have its shape, and gives their names.
fn fit_members(object: &mut Object<'_>, members: Members) -> Vec<&'static str> {
    let mut faults = Vec::new();
    for (name, shape) in members {
        let Some(value) = object.read::<Value>(name) else { continue };
        match shape.fit(value.clone()) {
            Some(fitted) if fitted == value => continue,
            Some(fitted) => object.set(name, &fitted),
            None => drop(object.remove(name)),
        }
        faults.push(*name);
    }
    faults
}

impl Shape {
    /// The value without its faulty parts, or `None` if nothing of it can stay.
    fn fit(&self, value: Value) -> Option<Value> {
        let fits = match (self, &value) {
            (Self::Text, Value::String(_)) | (Self::Flag, Value::Bool(_)) => true,
            (Self::Integer, Value::Number(number)) => {
                number.as_f64().is_some_and(|number| number.fract() == 0.)
            }
            (Self::Fraction, Value::Number(number)) => {
                number.as_f64().is_some_and(|number| (0. ..=1.).contains(&number))
            }
            (Self::Timestamp, Value::String(text)) => is_timestamp(text),
            (Self::Choice(choices), Value::String(text)) => choices.contains(&text.as_str()),
            (Self::List(shape), Value::Array(items)) => {
                return Some(items.iter().filter_map(|item| shape.fit(item.clone())).collect());
            }
            (Self::Record { members, required }, Value::Object(given)) => {
                let mut fitted = given.clone();
                for (name, shape) in *members {
                    if let Some(member) = fitted.remove(*name).and_then(|member| shape.fit(member)) {
                        fitted.insert((*name).into(), member);
                    }
                }
                return required.is_none_or(|name| fitted.contains_key(name)).then(|| fitted.into());
            }
            _ => false,
        };
        fits.then_some(value)
    }
}

/// A date and time with a zone, such as `2025-01-12T15:00:58Z`.
fn is_timestamp(text: &str) -> bool {
    let Some((moment, rest)) = text.split_at_checked(19) else { return false };
    let zone = rest.trim_start_matches(|c: char| c == '.' || c.is_ascii_digit());
    let has_zone = matches!(zone.as_bytes(), b"Z" | [b'+' | b'-', _, _, b':', _, _]);
    has_zone && humantime::parse_rfc3339(&format!("{moment}Z")).is_ok()
}

/// Mends a tool's two schemas, and gives the names of those that needed it. `None` if it cannot be called.
fn fit_schemas(tool: &mut Object<'_>, era: Era) -> Option<Vec<&'static str>> {
    let mut faults = Vec::new();
    let mut input = tool.nested("inputSchema").unwrap_or_default();
    let lacks_type = match input.read("type").unwrap_or(Value::Null) {
        Value::String(name) if name == "object" => false,
        Value::Array(names) if names.contains(&json!("object")) => true,
        Value::Null => true,
        _ => return None,
    };
    if lacks_type {
        input.set("type", "object");
    }
    if fit_object_schema(&mut input) || lacks_type {
        tool.put("inputSchema", input.to_json());
        faults.push("inputSchema");
    }
    if tool.has("outputSchema") && fit_output_schema(tool, era) {
        faults.push("outputSchema");
    }
    Some(faults)
}

/// Says whether it changed anything.
fn fit_output_schema(tool: &mut Object<'_>, era: Era) -> bool {
    let Some(mut schema) = tool.nested("outputSchema") else { return tool.remove("outputSchema") };
    let is_of_object = schema.string("type").as_deref() == Some("object");
    let changed = is_of_object && fit_object_schema(&mut schema);
    let schema = schema.to_json();
    // Only in the stateless era may a structured result be any value.
    if !(is_of_object || era == Era::Stateless) || !compiles(&schema) {
        return tool.remove("outputSchema");
    }
    if changed {
        tool.put("outputSchema", schema);
    }
    changed
}

/// Clients compile every output schema as they list the tools. Nothing is matched against it here, so its
/// patterns may use the backtracking that JavaScript's have.
fn compiles(schema: &Json) -> bool {
    schema
        .read()
        .is_none_or(|schema| javascript::can_compile(&schema) && mcpq_schema::fault_in(&schema).is_none())
}

/// Says whether it changed anything.
fn fit_object_schema(schema: &mut Object<'_>) -> bool {
    let changed = !fit_members(schema, SCHEMA).is_empty();
    let Some(properties) = schema.nested("properties") else { return schema.remove("properties") || changed };
    let mut mended = properties.clone();
    let mut is_sound = true;
    for (name, property) in properties.iter().filter(|(_, property)| !property.get().starts_with('{')) {
        mended.set(name, &if property.get() == "false" { json!({ "not": {} }) } else { json!({}) });
        is_sound = false;
    }
    if !is_sound {
        schema.put("properties", mended.to_json());
    }
    changed || !is_sound
}
