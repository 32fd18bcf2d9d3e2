//! How a parameter's value is written: OpenAPI's `style` and `explode`, and Swagger's `collectionFormat`.

use mcpq_protocol::Json;
use serde_json::Value;

use super::location::Location;
use crate::sources::api::{escape, text_of};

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

impl Style {
    pub(super) fn default_for(location: Location) -> Self {
        Self::of(&Value::Null, location, false)
    }

    pub(super) fn of(parameter: &Value, location: Location, is_swagger: bool) -> Self {
        let usual =
            if matches!(location, Location::Path | Location::Header) { Kind::Simple } else { Kind::Form };
        let name = parameter[if is_swagger { "collectionFormat" } else { "style" }].as_str();
        let (kind, delimiter) = match name.unwrap_or_default() {
            "label" => (Kind::Label, ","),
            "matrix" => (Kind::Matrix, ","),
            "deepObject" => (Kind::DeepObject, ","),
            "spaceDelimited" | "ssv" => (usual, " "),
            "pipeDelimited" | "pipes" => (usual, "|"),
            "tsv" => (usual, "\t"),
            _ => (usual, ","),
        };
        let explode = if is_swagger {
            name == Some("multi")
        } else {
            parameter["explode"].as_bool().unwrap_or(kind == Kind::Form && delimiter == ",")
        };
        let as_json = parameter["content"]
            .as_object()
            .is_some_and(|content| content.keys().any(|it| it.contains("json")));
        let as_json = as_json || parameter["contentType"].as_str().is_some_and(|it| it.contains("json"));
        Self {
            kind,
            explode,
            delimiter,
            allow_reserved: parameter["allowReserved"] == true && location == Location::Query,
            as_json,
        }
    }

    /// The value as it goes in a path or a header, or its `name=value` pairs for a query, a form or a cookie.
    pub(super) fn write(self, name: &str, value: &Json, location: Location) -> Vec<String> {
        let encode = |text: &str| match location {
            Location::Header => text.to_owned(),
            // Those that would end the value stay encoded.
            _ if self.allow_reserved => ":/?@!$'()*,;="
                .chars()
                .fold(escape(text), |text, c| text.replace(&format!("%{:02X}", c as u8), &c.to_string())),
            _ => escape(text),
        };
        let (name, text) = (escape(name), |value: &Json| encode(&text_of(value)));
        if self.kind == Kind::DeepObject && !self.as_json && value.as_str().starts_with(['{', '[']) {
            return deep(name, value, 0);
        }
        let delimiter = if self.delimiter == "," { ",".into() } else { encode(self.delimiter) };
        // Each part has the key that it is exploded under, if it has one of its own.
        let parts: Vec<(Option<String>, String)> = match (value.object(), value.read::<Vec<Json>>()) {
            _ if self.as_json => vec![(None, encode(value.as_str()))],
            (Some(members), _) if self.explode => {
                members.iter().map(|(key, value)| (Some(encode(key)), text(&value.into()))).collect()
            }
            (Some(members), _) => vec![(
                None,
                members
                    .iter()
                    .flat_map(|(key, value)| [encode(key), text(&value.into())])
                    .collect::<Vec<_>>()
                    .join(&delimiter),
            )],
            (_, Some(items)) if self.explode => items.iter().map(|item| (None, text(item))).collect(),
            (_, Some(items)) => vec![(None, items.iter().map(text).collect::<Vec<_>>().join(&delimiter))],
            _ => vec![(None, text(value))],
        };
        let bare = parts
            .iter()
            .map(|(key, value)| key.as_ref().map_or_else(|| value.clone(), |key| format!("{key}={value}")));
        let named = parts.iter().map(|(key, value)| format!("{}={value}", key.as_ref().unwrap_or(&name)));
        match self.kind {
            Kind::Simple => vec![bare.collect::<Vec<_>>().join(",")],
            Kind::Label => vec![bare.map(|part| format!(".{part}")).collect()],
            Kind::Matrix => vec![named.map(|part| format!(";{}", part.trim_end_matches('='))).collect()],
            Kind::Form | Kind::DeepObject => named.collect(),
        }
    }
}

/// `name[key]=value`, and by common custom `name[key][0]=value` for what lies deeper.
fn deep(name: String, value: &Json, depth: usize) -> Vec<String> {
    const MAX_DEPTH: usize = 16;
    let under = |key: &str, value: &Json| deep(format!("{name}%5B{}%5D", escape(key)), value, depth + 1);
    match (value.object(), value.read::<Vec<Json>>()) {
        (Some(members), _) if depth < MAX_DEPTH => {
            members.iter().flat_map(|(key, value)| under(key, &value.into())).collect()
        }
        (_, Some(items)) if depth < MAX_DEPTH => {
            items.iter().enumerate().flat_map(|(index, item)| under(&index.to_string(), item)).collect()
        }
        _ => vec![format!("{name}={}", escape(&text_of(value)))],
    }
}
