//! A tool's arguments as text for a URL, a header or a command line, in which they stay data.

use http::HeaderValue;
use mcpq_protocol::{Json, Outline, Part, Shape};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Everything but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// A string without its quotes, and any other value as JSON.
pub(crate) fn text_of(value: &Json) -> String {
    value.read().unwrap_or_else(|| value.as_str().into())
}

/// Refuses a list or an object that would take far more than its own size once each of its values is written by itself,
/// under all of the keys that lead to it.
pub(crate) fn check_spread(name: &str, value: &Json) -> Result<(), String> {
    const BYTES_PER_VALUE: usize = 128;
    fn spread(value: Part<'_>, keys: usize) -> usize {
        match value.shape() {
            Shape::Array => value.children().map(|item| spread(item, keys)).sum::<usize>() + BYTES_PER_VALUE,
            Shape::Object => {
                value.members().map(|(key, value)| spread(value, keys + key.spelling().len())).sum::<usize>()
                    + BYTES_PER_VALUE
            }
            _ => keys + BYTES_PER_VALUE,
        }
    }

    let (text, allowed) = (value.as_str(), 4 * value.as_str().len() + (4 << 20));
    if text.starts_with(['[', '{'])
        && Outline::of(text).is_none_or(|outline| spread(outline.root(), 0) > allowed)
    {
        return Err(format!("{name} has too many values to be sent one by one"));
    }
    Ok(())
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
