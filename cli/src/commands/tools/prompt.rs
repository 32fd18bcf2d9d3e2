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
    add(required, schema, values, Need::Required)
}

/// Then offers the others too. An empty line leaves one out.
pub(super) fn fill_all<'a>(schema: &'a Value, values: &mut Object<'a>) -> Result<(), Error> {
    fill(schema, values)?;
    let all = schema["properties"].as_object().into_iter().flatten().map(|(name, _)| name.as_str());
    add(all, schema, values, Need::Optional)
}

pub(super) fn confirm() -> Result<bool, Error> {
    let answer = ask("Accept?", &serde_json::json!({ "type": "boolean" }), Need::Required)?;
    Ok(answer.is_some_and(|answer| answer.as_str() == "true"))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Required,
    Optional,
}

fn add<'a>(
    names: impl Iterator<Item = &'a str>,
    schema: &Value,
    values: &mut Object<'a>,
    need: Need,
) -> Result<(), Error> {
    for name in names {
        if !values.has(name)
            && let Some(value) = ask(name, &schema["properties"][name], need)?
        {
            values.put(name, value);
        }
    }
    Ok(())
}

fn ask(name: &str, schema: &Value, need: Need) -> Result<Option<Json>, Error> {
    let kind = schema["type"].as_str().or(schema["type"][0].as_str()).unwrap_or("JSON");
    let hint = schema
        .get("enum")
        .map_or_else(|| if kind == "boolean" { "y/n".into() } else { kind.into() }, Value::to_string);
    schema["description"].as_str().inspect(|description| eprintln!("{}", printable(description)));
    loop {
        eprint!("{}: ", printable(&format!("{name} ({hint})")));
        let mut line = String::new();
        if std::io::stderr()
            .flush()
            .and_then(|()| std::io::stdin().read_line(&mut line))
            .map_err(Error::failed)?
            == 0
        {
            return Err(Error::Usage(format!("{name} is required")));
        }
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
