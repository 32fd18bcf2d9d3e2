//! How a parameter's value is written: OpenAPI's `style` and `explode`, and Swagger's `collectionFormat`.

use mcpq_protocol::Json;
use serde_json::Value;

use super::location::Location;
use crate::sources::encode::{escape, text_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Style {
    kind: Kind,
    explode: bool,
    /// What stands between the items of a list that is not exploded.
    delimiter: &'static str,
    allow_reserved: bool,
    /// The value is sent as JSON text.
    as_json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Simple,
    Label,
    Matrix,
    Form,
    DeepObject,
}

/// A whole value or, where it is exploded, one of its items or members. Both fields are encoded.
struct Part {
    /// Set for a member of an object.
    key: Option<String>,
    value: String,
}

impl Style {
    pub(super) fn default_for(location: Location) -> Self {
        Self::of(&Value::Null, location, false)
    }

    pub(super) fn of(parameter: &Value, location: Location, is_swagger: bool) -> Self {
        let default_kind =
            if matches!(location, Location::Path | Location::Header) { Kind::Simple } else { Kind::Form };
        let name = parameter[if is_swagger { "collectionFormat" } else { "style" }].as_str();
        let (kind, delimiter) = match name.unwrap_or_default() {
            "label" => (Kind::Label, ","),
            "matrix" => (Kind::Matrix, ","),
            "deepObject" => (Kind::DeepObject, ","),
            "spaceDelimited" | "ssv" => (default_kind, " "),
            "pipeDelimited" | "pipes" => (default_kind, "|"),
            "tsv" => (default_kind, "\t"),
            _ => (default_kind, ","),
        };
        let explode = if is_swagger {
            name == Some("multi")
        } else {
            parameter["explode"].as_bool().unwrap_or(kind == Kind::Form && delimiter == ",")
        };
        let allow_reserved = parameter["allowReserved"] == true && location == Location::Query;
        Self { kind, explode, delimiter, allow_reserved, as_json: has_json_content(parameter) }
    }

    /// The value as it goes in a path or a header, or its `name=value` pairs for a query, a form or a cookie.
    pub(super) fn write(self, name: &str, value: &Json, location: Location) -> Vec<String> {
        let name = escape(name);
        if self.kind == Kind::DeepObject && !self.as_json && value.as_str().starts_with(['{', '[']) {
            return deep_pairs(name, value, 0);
        }
        let parts = self.parts(value, location);
        let bare = parts.iter().map(Part::bare);
        let named = parts.iter().map(|part| part.named(&name));
        match self.kind {
            Kind::Simple => vec![bare.collect::<Vec<_>>().join(",")],
            Kind::Label => vec![bare.map(|part| format!(".{part}")).collect()],
            Kind::Matrix => vec![named.map(|part| format!(";{}", part.trim_end_matches('='))).collect()],
            Kind::Form | Kind::DeepObject => named.collect(),
        }
    }

    fn parts(self, value: &Json, location: Location) -> Vec<Part> {
        if self.as_json {
            return vec![Part::unkeyed(self.encode(value.as_str(), location))];
        }
        let encode_value = |value: &Json| self.encode(&text_of(value), location);
        let texts: Vec<String> = if let Some(members) = value.object() {
            let pairs = members
                .iter()
                .map(|(key, value)| [self.encode(key, location), encode_value(&Json::from(value))]);
            if self.explode {
                return pairs.map(|[key, value]| Part { key: Some(key), value }).collect();
            }
            pairs.flatten().collect()
        } else if let Some(items) = value.read::<Vec<Json>>() {
            let items = items.iter().map(encode_value);
            if self.explode {
                return items.map(Part::unkeyed).collect();
            }
            items.collect()
        } else {
            return vec![Part::unkeyed(encode_value(value))];
        };
        let delimiter =
            if self.delimiter == "," { ",".to_owned() } else { self.encode(self.delimiter, location) };
        vec![Part::unkeyed(texts.join(&delimiter))]
    }

    fn encode(self, text: &str, location: Location) -> String {
        if location == Location::Header {
            return text.to_owned();
        }
        let mut encoded = escape(text);
        if self.allow_reserved {
            // Those that would end the value stay encoded.
            for reserved in ":/?@!$'()*,;=".chars() {
                encoded = encoded.replace(&format!("%{:02X}", reserved as u8), &reserved.to_string());
            }
        }
        encoded
    }
}

impl Part {
    fn unkeyed(value: String) -> Self {
        Self { key: None, value }
    }

    /// `key=value`, or without a key just the value.
    fn bare(&self) -> String {
        match &self.key {
            Some(key) => format!("{key}={}", self.value),
            None => self.value.clone(),
        }
    }

    /// `key=value`, or without a key `name=value`.
    fn named(&self, name: &str) -> String {
        format!("{}={}", self.key.as_deref().unwrap_or(name), self.value)
    }
}

/// A parameter says so in `content`, and the encoding of a form's field in `contentType`.
fn has_json_content(parameter: &Value) -> bool {
    let mut media_types = parameter["content"].as_object().into_iter().flat_map(|content| content.keys());
    media_types.any(|media_type| media_type.contains("json"))
        || parameter["contentType"].as_str().is_some_and(|media_type| media_type.contains("json"))
}

/// `name[key]=value`, and by common custom `name[key][0]=value` for what lies deeper.
fn deep_pairs(name: String, value: &Json, depth: usize) -> Vec<String> {
    const MAX_DEPTH: usize = 16;
    let pairs_under =
        |key: &str, value: &Json| deep_pairs(format!("{name}%5B{}%5D", escape(key)), value, depth + 1);
    match (value.object(), value.read::<Vec<Json>>()) {
        (Some(members), _) if depth < MAX_DEPTH => {
            members.iter().flat_map(|(key, value)| pairs_under(key, &value.into())).collect()
        }
        (_, Some(items)) if depth < MAX_DEPTH => {
            items.iter().enumerate().flat_map(|(index, item)| pairs_under(&index.to_string(), item)).collect()
        }
        _ => vec![format!("{name}={}", escape(&text_of(value)))],
    }
}
