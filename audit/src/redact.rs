//! Leaves the values of secret-looking keys out of arguments and results.

use mcpq_config::Patterns;
use mcpq_protocol::Json;

const MAX_DEPTH: usize = 64;

/// Also looks inside strings that hold JSON, which is how most tools give their results.
pub(crate) fn redact(json: &Json, keys: &Patterns) -> Json {
    walk(json, keys, 0)
}

fn walk(json: &Json, keys: &Patterns, depth: usize) -> Json {
    let hidden = || Json::of("[redacted]");
    if depth > MAX_DEPTH {
        hidden()
    } else if let Some(object) = json.object() {
        let mut redacted = object.clone();
        for (key, value) in object.iter() {
            redacted.put(
                key,
                if keys.matches(&key.to_lowercase()) {
                    hidden()
                } else {
                    walk(&value.into(), keys, depth + 1)
                },
            );
        }
        redacted.to_json()
    } else if let Some(items) = json.read::<Vec<Json>>() {
        Json::of(&items.iter().map(|item| walk(item, keys, depth + 1)).collect::<Vec<_>>())
    } else if json.as_str().starts_with('{') {
        // An object whose keys cannot be read cannot be checked.
        hidden()
    } else {
        let inner = json
            .read::<String>()
            .filter(|text| text.trim_start().starts_with(['{', '[']))
            .and_then(|text| Json::parse(&text).ok());
        inner.map_or_else(|| json.clone(), |inner| Json::of(walk(&inner, keys, depth + 1).as_str()))
    }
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
