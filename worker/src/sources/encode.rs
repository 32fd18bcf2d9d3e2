//! A tool's arguments as text for a URL, a header or a command line, in which they stay data.

use http::HeaderValue;
use mcpq_protocol::Json;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Everything but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// A string without its quotes, and any other value as JSON.
pub(crate) fn text_of(value: &Json) -> String {
    value.read().unwrap_or_else(|| value.as_str().into())
}

/// Text as part of a URL, in which it can be nothing but text.
pub(crate) fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// Refuses a value for a path that would drop a segment or climb out of one, even once it is decoded.
pub(crate) fn check_segment(name: &str, value: &str) -> Result<(), String> {
    if value.is_empty() || value.split(['/', '\\']).any(|part| matches!(part, "." | "..")) {
        return Err(format!("{name} goes in a path, and cannot be empty, `.` or `..`"));
    }
    Ok(())
}

/// `name` is what an error calls the value.
pub(crate) fn header_value(name: &str, text: &str) -> Result<HeaderValue, String> {
    HeaderValue::try_from(text)
        .map_err(|_| format!("{name} goes in a header, and cannot hold a line break or control character"))
}
