//! Asks a person at a terminal for the values that a schema requires.

use std::io::{IsTerminal, Write};

use mcpq_protocol::{Json, Object};
use serde_json::Value;

use crate::error::Error;
use crate::terminal::printable;

pub(super) fn is_possible() -> bool {
    std::io::stdin().is_terminal()
}

/// Adds each required property that `values` lacks.
pub(super) fn fill<'a>(schema: &'a Value, values: &mut Object<'a>) -> Result<(), Error> {
    let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
    add_missing(required, schema, values, Need::Required)
}

/// As [`fill`], and then offers the optional properties too. An empty line leaves one out.
pub(super) fn fill_all<'a>(schema: &'a Value, values: &mut Object<'a>) -> Result<(), Error> {
    fill(schema, values)?;
    let all = schema["properties"].as_object().into_iter().flatten().map(|(name, _)| name.as_str());
    add_missing(all, schema, values, Need::Optional)
}

pub(super) fn confirm() -> Result<bool, Error> {
    let answer = read_value("Accept?", &serde_json::json!({ "type": "boolean" }), Need::Required)?;
    Ok(answer.is_some_and(|answer| answer.as_str() == "true"))
}

/// Whether a value may be left out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Required,
    Optional,
}

fn add_missing<'a>(
    names: impl Iterator<Item = &'a str>,
    schema: &Value,
    values: &mut Object<'a>,
    need: Need,
) -> Result<(), Error> {
    for name in names {
        if !values.has(name)
            && let Some(value) = read_value(name, &schema["properties"][name], need)?
        {
            values.put(name, value);
        }
    }
    Ok(())
}

/// Prompts until the answer has the type that `schema` gives. `None` if an optional value is left out.
fn read_value(name: &str, schema: &Value, need: Need) -> Result<Option<Json>, Error> {
    let kind = schema["type"].as_str().or(schema["type"][0].as_str()).unwrap_or("JSON");
    let hint = match schema.get("enum") {
        Some(choices) => choices.to_string(),
        None if kind == "boolean" => "y/n".to_owned(),
        None => kind.to_owned(),
    };
    if let Some(description) = schema["description"].as_str() {
        eprintln!("{}", printable(description));
    }
    loop {
        let Some(line) = read_line(&format!("{name} ({hint})")).map_err(Error::failed)? else {
            return Err(Error::Usage(format!("{name} is required")));
        };
        match (kind, line.trim_end_matches(['\r', '\n'])) {
            (_, "") if need == Need::Optional => return Ok(None),
            ("string", text) => return Ok(Some(Json::of(text))),
            ("boolean", answer @ ("y" | "yes" | "n" | "no")) => {
                return Ok(Some(Json::of(&answer.starts_with('y'))));
            }
            (_, text) if let Ok(value) = Json::parse(text) => return Ok(Some(value)),
            ("JSON", text) => return Ok(Some(Json::of(text))),
            _ => eprintln!("That is no {kind}."),
        }
    }
}

/// `None` at the end of input.
fn read_line(label: &str) -> std::io::Result<Option<String>> {
    eprint!("{}: ", printable(label));
    std::io::stderr().flush()?;
    let mut line = String::new();
    if std::io::stdin().read_line(&mut line)? == 0 {
        return Ok(None);
    }
    Ok(Some(line))
}
