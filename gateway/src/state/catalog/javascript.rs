//! What the official TypeScript client cannot compile, though it is JSON Schema to others.
//!
//! That client compiles every output schema as it lists the tools, and one failure costs it the whole list. A tool
//! loses little with its output schema, so what is doubtful counts as a fault.

use serde_json::{Map, Value};

/// Keywords whose value maps names of the author's choice to subschemas.
const NAMED_SUBSCHEMAS: [&str; 6] =
    ["properties", "patternProperties", "$defs", "definitions", "dependentSchemas", "dependencies"];
/// Keywords whose value is data.
const DATA: [&str; 5] = ["enum", "const", "default", "examples", "example"];
const SYNTAX_CHARACTERS: &str = r"^$\.*+?()[]{}|/";

pub(super) fn can_compile(schema: &Value) -> bool {
    match schema {
        Value::Object(schema) => has_sound_keywords(schema) && schema.iter().all(can_compile_within),
        Value::Array(schemas) => schemas.iter().all(can_compile),
        _ => true,
    }
}

fn can_compile_within((keyword, value): (&String, &Value)) -> bool {
    match value {
        _ if DATA.contains(&keyword.as_str()) => true,
        Value::Object(named) if NAMED_SUBSCHEMAS.contains(&keyword.as_str()) => {
            named.values().all(can_compile)
        }
        other => can_compile(other),
    }
}

fn has_sound_keywords(schema: &Map<String, Value>) -> bool {
    let named_patterns =
        schema.get("patternProperties").and_then(Value::as_object).into_iter().flat_map(Map::keys);
    let mut patterns =
        named_patterns.map(String::as_str).chain(schema.get("pattern").and_then(Value::as_str));
    let allows_null = |types: &Value| {
        types == "null" || types.as_array().is_some_and(|all| all.iter().any(|it| it == "null"))
    };
    let is_nullable_sound = match (schema.get("nullable"), schema.get("type")) {
        (None, _) => true,
        (Some(Value::Bool(nullable)), Some(types)) => *nullable || !allows_null(types),
        (Some(_), _) => false,
    };
    is_nullable_sound
        && !schema.contains_key("id")
        && schema.get("enum").and_then(Value::as_array).is_none_or(|values| !values.is_empty())
        && patterns.all(is_unicode_pattern)
}

/// Whether a pattern that other engines take is also valid under JavaScript's strict flag `u`.
fn is_unicode_pattern(pattern: &str) -> bool {
    let mut rest = pattern;
    let mut can_repeat = false;
    while let Some(first) = rest.chars().next() {
        let after = &rest[first.len_utf8()..];
        let next = match first {
            '\\' => after_escape(after, false),
            '[' => after_class(after),
            '(' => match after.strip_prefix('?') {
                Some(kind) => kind.strip_prefix([':', '=', '!', '<']),
                None => Some(after),
            },
            '*' | '+' | '?' if can_repeat => Some(after),
            '{' if can_repeat => after_count(after),
            '*' | '+' | '?' | '{' | '}' | ']' => None,
            _ => Some(after),
        };
        let Some(next) = next else { return false };
        let is_quantifier = "*+?{".contains(first);
        rest = if is_quantifier { next.strip_prefix('?').unwrap_or(next) } else { next };
        can_repeat = !is_quantifier && !"(|^$".contains(first);
    }
    true
}

fn after_count(text: &str) -> Option<&str> {
    let (count, rest) = text.split_once('}')?;
    let is_count = count.starts_with(|c: char| c.is_ascii_digit())
        && count.chars().all(|c| c.is_ascii_digit() || c == ',');
    is_count.then_some(rest)
}

fn after_escape(text: &str, in_class: bool) -> Option<&str> {
    let escaped = text.chars().next()?;
    let rest = &text[escaped.len_utf8()..];
    match escaped {
        // Only the general categories have the same names everywhere.
        'p' | 'P' => {
            let (name, rest) = rest.strip_prefix('{')?.split_once('}')?;
            (name.len() <= 2 && name.starts_with(char::is_uppercase)).then_some(rest)
        }
        'x' | 'u' => rest.starts_with(|c: char| c.is_ascii_hexdigit()).then_some(rest),
        '-' => in_class.then_some(rest),
        '1'..='9' | 'B' => (!in_class).then_some(rest),
        _ => ("dDsSwWbfnrtv".contains(escaped) || SYNTAX_CHARACTERS.contains(escaped)).then_some(rest),
    }
}

fn after_class(mut text: &str) -> Option<&str> {
    let is_set = |text: &str| {
        text.strip_prefix('\\').is_some_and(|it| it.starts_with(['d', 'D', 's', 'S', 'w', 'W', 'p', 'P']))
    };
    let mut follows_set = None;
    loop {
        let first = text.chars().next()?;
        let after = &text[first.len_utf8()..];
        let is_range = first == '-' && follows_set.is_some() && !after.starts_with(']');
        // A set such as `\w` cannot be the end of a range.
        if is_range && (follows_set == Some(true) || is_set(after)) {
            return None;
        }
        follows_set = Some(is_set(text));
        text = match first {
            ']' => return Some(after),
            '\\' => after_escape(after, true)?,
            _ => after,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_are_held_to_the_strict_syntax() {
        for pattern in [r"^\d{3}-\d{4,}?$", r"^(?!\.)[\w.\-]+(?<x>a|b)*$", r"[^\]-]\p{Lu}\/\u00e9", r"[\w-]"]
        {
            assert!(is_unicode_pattern(pattern), "{pattern}");
        }
        for pattern in [
            r"a\-b",
            "(?P<x>a)",
            "(?i)a",
            r"\Aa\z",
            r"[\w-.]",
            "a++",
            "a{",
            r"\p{Alnum}",
            "[[:alpha:]]",
            r"\_",
        ] {
            assert!(!is_unicode_pattern(pattern), "{pattern}");
        }
    }
}
