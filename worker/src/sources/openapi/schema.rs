//! From a description's schemas to JSON Schema 2020-12 that is valid, self-contained and of bounded size.
//!
//! Only keywords of the right shape are copied. Whatever is dropped or cut short accepts more than the
//! original did, never less, so the API stays the judge.

use serde_json::{Map, Value, json};

use super::document::{Document, list};

/// For all of one tool's arguments.
const MAX_NODES: usize = 2000;
const MAX_DEPTH: usize = 12;
const MAX_DESCRIPTION: usize = 1000;
const TYPES: [&str; 7] = ["string", "number", "integer", "boolean", "array", "object", "null"];

pub(super) struct Converter<'a> {
    document: &'a Document,
    /// The references that are being expanded. Meeting one again is a cycle.
    open: Vec<&'a str>,
    nodes: usize,
}

pub(super) fn clip(text: &str, bytes: usize) -> &str {
    text[..text.floor_char_boundary(bytes)].trim()
}

impl<'a> Converter<'a> {
    pub(super) fn new(document: &'a Document) -> Self {
        Self { document, open: Vec::new(), nodes: 0 }
    }

    pub(super) fn convert(&mut self, schema: &'a Value) -> Map<String, Value> {
        self.at_depth(schema, 0)
    }

    fn at_depth(&mut self, schema: &'a Value, depth: usize) -> Map<String, Value> {
        self.nodes += 1;
        let mut converted = Map::new();
        if let Some(reference) = schema["$ref"].as_str() {
            let target = self.document.target(reference).unwrap_or(&Value::Null);
            let is_cycle = self.open.contains(&reference) || self.open.len() > 4 * MAX_DEPTH;
            self.open.push(reference);
            converted = if is_cycle { scalars(target) } else { self.at_depth(target, depth) };
            self.open.pop();
        }
        converted.extend(scalars(schema));
        // An argument's own fields decide what can be sent at all, so they get more room.
        if depth < MAX_DEPTH && self.nodes < if depth == 0 { 8 * MAX_NODES } else { MAX_NODES } {
            self.structure(schema, &mut converted, depth + 1);
        }
        if schema["nullable"] == true || schema["x-nullable"] == true {
            allow_null(&mut converted);
        }
        // Model APIs refuse an array that does not say what it holds.
        if converted.get("type").is_some_and(|kind| kind == "array" || list(kind).contains(&"array".into())) {
            converted.entry("items").or_insert(json!({}));
        }
        converted
    }

    fn structure(&mut self, schema: &'a Value, converted: &mut Map<String, Value>, depth: usize) {
        let document = self.document;
        let is_read_only = |property: &Value| {
            property["readOnly"] == true || document.resolve(property).is_ok_and(|it| it["readOnly"] == true)
        };
        if let Some(properties) = schema["properties"].as_object() {
            let writable = properties.iter().filter(|(_, property)| !is_read_only(property));
            let own: Vec<_> = writable
                .map(|(name, property)| (name.clone(), self.at_depth(property, depth).into()))
                .collect();
            // Beside a reference they add to its target's.
            if let Value::Object(all) = converted.entry("properties").or_insert(json!({})) {
                all.extend(own);
            }
        }
        let inherited = converted.remove("required").unwrap_or_default();
        let mut required: Vec<&str> = list(&schema["required"])
            .iter()
            .chain(list(&inherited))
            .filter_map(Value::as_str)
            .filter(|name| !is_read_only(&schema["properties"][name]))
            .collect();
        required.sort_unstable();
        required.dedup();
        converted.extend((!required.is_empty()).then(|| ("required".into(), json!(required))));
        match &schema["additionalProperties"] {
            // Beside patterns, which are dropped, it would refuse what they allow.
            _ if schema.get("patternProperties").is_some() => {}
            Value::Bool(allowed) => drop(converted.insert("additionalProperties".into(), json!(allowed))),
            additional @ Value::Object(_) => {
                drop(converted.insert("additionalProperties".into(), self.at_depth(additional, depth).into()))
            }
            _ => {}
        }
        if schema["items"].is_object() && schema.get("prefixItems").is_none() {
            converted.insert("items".into(), self.at_depth(&schema["items"], depth).into());
        }
        // Real descriptions have `oneOf` branches that overlap, and so would branches that were cut short.
        for (from, to) in [("allOf", "allOf"), ("anyOf", "anyOf"), ("oneOf", "anyOf")] {
            let depth = depth - usize::from(from == "allOf");
            let branches: Vec<Value> =
                list(&schema[from]).iter().map(|branch| self.at_depth(branch, depth).into()).collect();
            converted.extend((!branches.is_empty()).then(|| (to.into(), branches.into())));
        }
    }
}

/// The keywords that hold no schema.
fn scalars(schema: &Value) -> Map<String, Value> {
    let mut scalars = Map::new();
    for (key, value) in schema.as_object().into_iter().flatten() {
        let kept = match (key.as_str(), value) {
            ("type", _) => types(value),
            ("description" | "title", Value::String(text)) => Some(clip(text, MAX_DESCRIPTION).into()),
            ("format", Value::String(_))
            | ("default" | "const", _)
            | ("uniqueItems" | "deprecated", Value::Bool(true)) => Some(value.clone()),
            ("enum", Value::Array(values)) if !values.is_empty() => Some(value.clone()),
            ("pattern", Value::String(pattern)) if regex::Regex::new(pattern).is_ok() => Some(value.clone()),
            ("minimum" | "maximum" | "exclusiveMinimum" | "exclusiveMaximum", Value::Number(_)) => {
                Some(value.clone())
            }
            // Before 3.1 these were flags on the bound.
            ("exclusiveMinimum", Value::Bool(true)) => {
                schema.get("minimum").filter(|it| it.is_number()).cloned()
            }
            ("exclusiveMaximum", Value::Bool(true)) => {
                schema.get("maximum").filter(|it| it.is_number()).cloned()
            }
            ("minLength" | "maxLength" | "minItems" | "maxItems" | "minProperties" | "maxProperties", _) => {
                value.as_u64().map(Value::from)
            }
            _ => None,
        };
        scalars.extend(kept.map(|value| (key.clone(), value)));
    }
    if schema["type"] == "file" || schema["format"] == "binary" || is_raw_content(schema) {
        scalars.extend(
            [("type", "string"), ("format", "binary"), ("contentEncoding", "base64")]
                .map(|(key, value)| (key.into(), value.into())),
        );
        scalars.remove("maxLength");
    }
    scalars
}

/// How 3.1 spells a file.
fn is_raw_content(schema: &Value) -> bool {
    const BINARY: [&str; 6] =
        ["application/octet-stream", "application/pdf", "application/zip", "image/", "audio/", "video/"];
    let media_type = schema["contentMediaType"].as_str().filter(|_| schema["contentEncoding"].is_null());
    media_type.is_some_and(|it| schema["type"].is_null() || BINARY.iter().any(|kind| it.starts_with(kind)))
}

fn types(value: &Value) -> Option<Value> {
    let known: Vec<&str> =
        TYPES.into_iter().filter(|kind| value == kind || list(value).contains(&(*kind).into())).collect();
    match known[..] {
        [] => None,
        [one] => Some(one.into()),
        _ => Some(known.into()),
    }
}

fn allow_null(schema: &mut Map<String, Value>) {
    if schema.contains_key("allOf") || schema.contains_key("anyOf") {
        *schema = Map::from_iter([("anyOf".into(), json!([std::mem::take(schema), { "type": "null" }]))]);
        return;
    }
    for (key, nothing) in [("type", json!("null")), ("enum", Value::Null)] {
        match schema.get_mut(key) {
            Some(Value::Array(values)) if !values.contains(&nothing) => values.push(nothing),
            Some(one @ Value::String(_)) if *one != nothing => *one = json!([one, nothing]),
            _ => {}
        }
    }
}
