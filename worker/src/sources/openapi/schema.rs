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

/// Converts the schemas of one tool, which share one bound on their size.
pub(super) struct Converter<'a> {
    document: &'a Document,
    /// The references that are being expanded. Meeting one again is a cycle.
    expanding: Vec<&'a str>,
    nodes: usize,
}

/// At most `bytes` of the text, trimmed.
pub(super) fn clip(text: &str, bytes: usize) -> &str {
    text[..text.floor_char_boundary(bytes)].trim()
}

impl<'a> Converter<'a> {
    pub(super) fn new(document: &'a Document) -> Self {
        Self { document, expanding: Vec::new(), nodes: 0 }
    }

    pub(super) fn convert(&mut self, schema: &'a Value) -> Map<String, Value> {
        self.convert_at(schema, 0)
    }

    fn convert_at(&mut self, schema: &'a Value, depth: usize) -> Map<String, Value> {
        self.nodes += 1;
        let mut converted = Map::new();
        if let Some(reference) = schema["$ref"].as_str() {
            let target = self.document.target(reference).unwrap_or(&Value::Null);
            let is_cycle = self.expanding.contains(&reference) || self.expanding.len() > 4 * MAX_DEPTH;
            self.expanding.push(reference);
            converted = if is_cycle { scalars(target) } else { self.convert_at(target, depth) };
            self.expanding.pop();
        }
        converted.extend(scalars(schema));
        // An argument's own fields decide what can be sent at all, so they get more room.
        let max_nodes = if depth == 0 { 8 * MAX_NODES } else { MAX_NODES };
        if depth < MAX_DEPTH && self.nodes < max_nodes {
            self.add_structure(schema, &mut converted, depth + 1);
        }
        if schema["nullable"] == true || schema["x-nullable"] == true {
            allow_null(&mut converted);
        }
        // Model APIs refuse an array that does not say what it holds.
        if converted.get("type").is_some_and(|types| includes_type(types, "array")) {
            converted.entry("items").or_insert(json!({}));
        }
        converted
    }

    /// Adds the keywords that describe members, items and alternatives.
    fn add_structure(&mut self, schema: &'a Value, converted: &mut Map<String, Value>, depth: usize) {
        self.add_properties(schema, converted, depth);
        self.add_required(schema, converted);
        self.add_additional_properties(schema, converted, depth);
        if schema["items"].is_object() && schema.get("prefixItems").is_none() {
            converted.insert("items".into(), self.convert_at(&schema["items"], depth).into());
        }
        self.add_branches(schema, converted, depth);
    }

    fn add_properties(&mut self, schema: &'a Value, converted: &mut Map<String, Value>, depth: usize) {
        let Some(properties) = schema["properties"].as_object() else { return };
        let mut writable = Map::new();
        for (name, property) in properties {
            if !self.is_read_only(property) {
                writable.insert(name.clone(), self.convert_at(property, depth).into());
            }
        }
        // Beside a reference they add to its target's.
        if let Value::Object(all) = converted.entry("properties").or_insert(json!({})) {
            all.extend(writable);
        }
    }

    fn add_required(&self, schema: &Value, converted: &mut Map<String, Value>) {
        let inherited = converted.remove("required").unwrap_or_default();
        let mut required: Vec<&str> = list(&schema["required"])
            .iter()
            .chain(list(&inherited))
            .filter_map(Value::as_str)
            .filter(|name| !self.is_read_only(&schema["properties"][*name]))
            .collect();
        required.sort_unstable();
        required.dedup();
        if !required.is_empty() {
            converted.insert("required".into(), json!(required));
        }
    }

    fn add_additional_properties(
        &mut self,
        schema: &'a Value,
        converted: &mut Map<String, Value>,
        depth: usize,
    ) {
        // Beside patterns, which are dropped, it would refuse what they allow.
        if schema.get("patternProperties").is_some() {
            return;
        }
        let additional = match &schema["additionalProperties"] {
            Value::Bool(allowed) => Value::Bool(*allowed),
            subschema @ Value::Object(_) => Value::Object(self.convert_at(subschema, depth)),
            _ => return,
        };
        converted.insert("additionalProperties".into(), additional);
    }

    fn add_branches(&mut self, schema: &'a Value, converted: &mut Map<String, Value>, depth: usize) {
        // Real descriptions have `oneOf` branches that overlap, and so would branches that were cut short.
        for (from, to) in [("allOf", "allOf"), ("anyOf", "anyOf"), ("oneOf", "anyOf")] {
            let depth = if from == "allOf" { depth - 1 } else { depth };
            let branches: Vec<Value> =
                list(&schema[from]).iter().map(|branch| self.convert_at(branch, depth).into()).collect();
            if !branches.is_empty() {
                converted.insert(to.into(), branches.into());
            }
        }
    }

    fn is_read_only(&self, property: &Value) -> bool {
        property["readOnly"] == true
            || self.document.resolve(property).is_ok_and(|target| target["readOnly"] == true)
    }
}

/// Whether the value of a `type` keyword is `name`, or a list that has it.
pub(super) fn includes_type(types: &Value, name: &str) -> bool {
    types == name || list(types).iter().any(|listed| listed == name)
}

/// The keywords that hold no schema.
fn scalars(schema: &Value) -> Map<String, Value> {
    let mut scalars = Map::new();
    for (key, value) in schema.as_object().into_iter().flatten() {
        if let Some(value) = convert_scalar(schema, key, value) {
            scalars.insert(key.clone(), value);
        }
    }
    if schema["type"] == "file" || schema["format"] == "binary" || is_raw_content(schema) {
        scalars.insert("type".into(), "string".into());
        scalars.insert("format".into(), "binary".into());
        scalars.insert("contentEncoding".into(), "base64".into());
        scalars.remove("maxLength");
    }
    scalars
}

/// `None` for a keyword that is unknown, or whose value has the wrong shape.
fn convert_scalar(schema: &Value, key: &str, value: &Value) -> Option<Value> {
    let bound = |key: &str| schema.get(key).filter(|bound| bound.is_number()).cloned();
    match (key, value) {
        ("type", _) => known_types(value),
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
        ("exclusiveMinimum", Value::Bool(true)) => bound("minimum"),
        ("exclusiveMaximum", Value::Bool(true)) => bound("maximum"),
        ("minLength" | "maxLength" | "minItems" | "maxItems" | "minProperties" | "maxProperties", _) => {
            value.as_u64().map(Value::from)
        }
        _ => None,
    }
}

/// How 3.1 spells a file.
fn is_raw_content(schema: &Value) -> bool {
    const BINARY: [&str; 6] =
        ["application/octet-stream", "application/pdf", "application/zip", "image/", "audio/", "video/"];
    let Some(media_type) = schema["contentMediaType"].as_str() else { return false };
    let is_binary = BINARY.iter().any(|prefix| media_type.starts_with(prefix));
    schema["contentEncoding"].is_null() && (schema["type"].is_null() || is_binary)
}

fn known_types(types: &Value) -> Option<Value> {
    let known: Vec<&str> = TYPES.into_iter().filter(|name| includes_type(types, name)).collect();
    match known[..] {
        [] => None,
        [one] => Some(one.into()),
        _ => Some(known.into()),
    }
}

fn allow_null(schema: &mut Map<String, Value>) {
    if schema.contains_key("allOf") || schema.contains_key("anyOf") {
        let original = std::mem::take(schema);
        schema.insert("anyOf".into(), json!([original, { "type": "null" }]));
        return;
    }
    for (key, null_value) in [("type", json!("null")), ("enum", Value::Null)] {
        match schema.get_mut(key) {
            Some(Value::Array(values)) if !values.contains(&null_value) => values.push(null_value),
            Some(one @ Value::String(_)) if *one != null_value => *one = json!([one, null_value]),
            _ => {}
        }
    }
}
