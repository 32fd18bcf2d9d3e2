//! What a tool gives back, where it is no MCP server that makes the result.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mcpq_protocol::{Error, Json, Object, Outcome};
use serde_json::{Value, json};

/// Binary even when their bytes happen to be valid UTF-8.
const BINARY_TYPES: [&str; 5] = ["image/", "audio/", "video/", "application/pdf", "application/zip"];

/// The content of a tool's result, or of a resource.
///
/// A `String` or `&str` converts into it as text, so a handler can return either. For anything else there are
/// [`structured`](Self::structured) and [`binary`](Self::binary).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output(Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Text(String),
    Structured(Json),
    Binary { media_type: String, base64: String },
}

impl Output {
    /// `value` as JSON. A tool's result has it as `structuredContent`, and again as text for clients that
    /// read only that. A resource has it as text of type `application/json`.
    ///
    /// # Errors
    /// If `value` cannot be serialised as JSON.
    pub fn structured(value: &impl serde::Serialize) -> Result<Self, ToolError> {
        let text = serde_json::to_string(value)?;
        Ok(Self(Kind::Structured(Json::parse(&text)?)))
    }

    /// Bytes of a media type such as `image/png`. A tool's result has `image/*` and `audio/*` as content of
    /// that kind, and any other type as an embedded resource. A resource has them as its `blob`.
    pub fn binary(media_type: &str, bytes: &[u8]) -> Self {
        Self(Kind::Binary { media_type: media_type.into(), base64: STANDARD.encode(bytes) })
    }

    /// Bytes as what they are: JSON, text, or binary of their type.
    pub(crate) fn of_bytes(media_type: Option<&str>, bytes: &[u8]) -> Self {
        let media_type = media_type.unwrap_or_default().to_lowercase();
        let essence = media_type.split(';').next().unwrap_or_default().trim();
        let is_binary_type = BINARY_TYPES.iter().any(|prefix| essence.starts_with(prefix));
        let is_latin1 = media_type.contains("iso-8859-1") || media_type.contains("latin1");
        match std::str::from_utf8(bytes).map(|text| text.trim_start_matches('\u{feff}')) {
            Ok(text)
                if essence.ends_with("json")
                    && text.trim_start().starts_with('{')
                    && let Ok(object) = Json::parse(text) =>
            {
                Self(Kind::Structured(object))
            }
            Ok(text) if !is_binary_type && !text.contains('\0') => text.into(),
            Err(_) if is_latin1 => bytes.iter().copied().map(char::from).collect::<String>().into(),
            _ if essence.is_empty() => Self::binary("application/octet-stream", bytes),
            _ => Self::binary(essence, bytes),
        }
    }

    /// As the result of `tools/call`.
    pub(crate) fn into_result(self, is_error: bool) -> Json {
        let mut result = Object::default();
        result.set("content", &[self.content_block()]);
        if let Kind::Structured(value) = self.0 {
            result.put("structuredContent", value);
        }
        if is_error {
            result.set("isError", &true);
        }
        result.to_json()
    }

    fn content_block(&self) -> Value {
        match &self.0 {
            Kind::Text(text) => json!({ "type": "text", "text": text }),
            Kind::Structured(value) => json!({ "type": "text", "text": value.as_str() }),
            Kind::Binary { media_type, base64 } => match media_type.split_once('/') {
                Some((kind @ ("image" | "audio"), _)) => {
                    json!({ "type": kind, "mimeType": media_type, "data": base64 })
                }
                _ => json!({
                    "type": "resource",
                    "resource": { "uri": "result:binary", "mimeType": media_type, "blob": base64 },
                }),
            },
        }
    }

    /// As the result of `resources/read`.
    pub(crate) fn into_contents(self, uri: &str, declared_type: Option<&str>) -> Json {
        let (key, value, media_type) = match &self.0 {
            Kind::Text(text) => ("text", text.as_str(), "text/plain"),
            Kind::Structured(value) => ("text", value.as_str(), "application/json"),
            Kind::Binary { media_type, base64 } => ("blob", base64.as_str(), media_type.as_str()),
        };
        let media_type = declared_type.unwrap_or(media_type);
        Json::of(&json!({ "contents": [{ "uri": uri, "mimeType": media_type, key: value }] }))
    }
}

/// A tool's result with `isError` set, whose text a model can read.
pub(crate) fn error_result(text: String) -> Outcome {
    Outcome::Result(Output::from(text).into_result(true))
}

impl From<String> for Output {
    fn from(text: String) -> Self {
        Self(Kind::Text(text))
    }
}

impl From<&str> for Output {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

/// A handler's failure. Its text reaches the caller, so it should hold no secret.
///
/// Anything that implements [`Display`](std::fmt::Display) converts into it, so `?` works on any error, and
/// so does `Err("no such note".into())`. From a tool it becomes a result with `isError` set. From a resource
/// or a prompt it becomes the JSON-RPC error "invalid params".
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ToolError(pub(crate) String);

impl ToolError {
    /// For a method whose result cannot say that it failed.
    pub(crate) fn into_invalid_params(self) -> Error {
        Error::InvalidParams(self.0)
    }
}

impl<E: std::fmt::Display> From<E> for ToolError {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}
