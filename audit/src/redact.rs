//! Leaves the values of secret-looking keys out of arguments and results.

use mcpq_config::Patterns;
use mcpq_protocol::{Json, Readings};

const MAX_DEPTH: usize = 64;

/// Also looks inside strings that hold JSON, which is how most tools give their results.
pub(crate) fn redact(json: &Json, keys: &Patterns) -> Json {
    redact_at_depth(json, keys, 0)
}

fn redact_at_depth(json: &Json, keys: &Patterns, depth: usize) -> Json {
    let hidden = || Json::of("[redacted]");
    if depth > MAX_DEPTH {
        hidden()
    } else if let Some(object) = json.object() {
        let mut redacted = object.clone();
        for (key, value) in object.iter() {
            let is_secret = keys.matches(&key.to_lowercase());
            let value = if is_secret { hidden() } else { redact_at_depth(&value.into(), keys, depth + 1) };
            redacted.put(key, value);
        }
        redacted.to_json()
    } else if let Some(items) = json.read::<Vec<Json>>() {
        Json::of(&items.iter().map(|item| redact_at_depth(item, keys, depth + 1)).collect::<Vec<_>>())
    } else if let Some(inner) = embedded_json(json) {
        Json::of(redact_at_depth(&inner, keys, depth + 1).as_str())
    } else {
        json.clone()
    }
}

/// The object or array that a string holds as text.
fn embedded_json(json: &Json) -> Option<Json> {
    // A string that cannot be decoded may still hold secrets.
    let decoded = || serde_json::from_value(Readings::of(json.as_str())?.values.swap_remove(0)).ok();
    let text: String = json.read().or_else(|| json.as_str().starts_with('"').then(decoded)?)?;
    if !text.trim_start().starts_with(['{', '[']) {
        return None;
    }
    Json::parse(&text).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_found_at_any_depth_in_any_case_and_inside_text() {
        let json =
            Json::parse(r#"{"n":0.60,"a":[{"Password":{"x":1}}],"text":"{\"password\":\"p\"}"}"#).unwrap();
        let expected = r#"{"n":0.60,"a":[{"Password":"[redacted]"}],"text":"{\"password\":\"[redacted]\"}"}"#;
        assert_eq!(redact(&json, &["*password*"].into_iter().collect()).as_str(), expected);
    }
}
