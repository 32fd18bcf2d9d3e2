//! What a tool gives back, where it is no MCP server that makes the result.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mcpq_protocol::{Json, Object};
use serde_json::json;

/// The content of a tool's result, or of a resource. Strings convert into it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output(Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Text(String),
    Structured(Json),
    Binary { media_type: String, base64: String },
}

impl Output {
    /// Structured content, with the same as text for clients that read only that.
    pub fn structured(value: &impl serde::Serialize) -> Result<Self, ToolError> {
        Ok(Self(Kind::Structured(Json::parse(&serde_json::to_string(value)?)?)))
    }

    /// An image, audio or any other bytes.
    pub fn binary(media_type: &str, bytes: &[u8]) -> Self {
        Self(Kind::Binary { media_type: media_type.into(), base64: STANDARD.encode(bytes) })
    }

    /// Bytes as what they are: JSON, text, or binary of their type.
    pub(crate) fn of_bytes(media_type: Option<&str>, bytes: &[u8]) -> Self {
        let essence = media_type
            .map(|it| it.split(';').next().unwrap_or_default().trim().to_lowercase())
            .unwrap_or_default();
        let is_media = ["image/", "audio/", "video/", "application/pdf", "application/zip"]
            .iter()
            .any(|it| essence.starts_with(it));
        let is_latin = media_type.is_some_and(|it| {
            ["iso-8859-1", "latin1"].iter().any(|charset| it.to_lowercase().contains(charset))
        });
        match std::str::from_utf8(bytes).map(|text| text.trim_start_matches('\u{feff}')) {
            Ok(text)
                if essence.ends_with("json")
                    && text.trim_start().starts_with('{')
                    && let Ok(object) = Json::parse(text) =>
            {
                Self(Kind::Structured(object))
            }
            Ok(text) if !is_media && !text.contains('\0') => text.into(),
            Err(_) if is_latin => bytes.iter().copied().map(char::from).collect::<String>().into(),
            _ => Self::binary(if essence.is_empty() { "application/octet-stream" } else { &essence }, bytes),
        }
    }

    /// As the result of `tools/call`.
    pub(crate) fn into_result(self, is_error: bool) -> Json {
        let mut result = Object::default();
        let block = match &self.0 {
            Kind::Text(text) => json!({ "type": "text", "text": text }),
            Kind::Structured(value) => json!({ "type": "text", "text": value.as_str() }),
            Kind::Binary { media_type, base64 } => match media_type.split_once('/') {
                Some((kind @ ("image" | "audio"), _)) => {
                    json!({ "type": kind, "mimeType": media_type, "data": base64 })
                }
                _ => {
                    json!({ "type": "resource", "resource": { "uri": "result:binary", "mimeType": media_type, "blob": base64 } })
                }
            },
        };
        result.set("content", &[block]);
        if let Kind::Structured(value) = self.0 {
            result.put("structuredContent", value);
        }
        if is_error {
            result.set("isError", &true);
        }
        result.to_json()
    }

    /// As the result of `resources/read`.
    pub(crate) fn into_contents(self, uri: &str, declared_type: Option<&str>) -> Json {
        let (key, value, media_type) = match &self.0 {
            Kind::Text(text) => ("text", text.as_str(), "text/plain"),
            Kind::Structured(value) => ("text", value.as_str(), "application/json"),
            Kind::Binary { media_type, base64 } => ("blob", base64.as_str(), media_type.as_str()),
        };
        Json::of(
            &json!({ "contents": [{ "uri": uri, "mimeType": declared_type.unwrap_or(media_type), key: value }] }),
        )
    }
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

/// A failure that the caller is to read. Anything printable converts into it, so `?` works.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ToolError(pub(crate) String);

impl<E: std::fmt::Display> From<E> for ToolError {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}
