//! Asks a person at a terminal for the values that a schema requires.

use std::io::{IsTerminal, Write};

use mcpq_protocol::{Json, Object};
use serde_json::Value;

use crate::error::Error;
use crate::table::printable;

pub(super) fn is_possible() -> bool {
    std::io::stdin().is_terminal()
}

/// Adds each required property that `values` lacks.
pub(super) fn fill<'a>(schema: &'a Value, values: &mut Object<'a>) -> Result<(), Error> {
    for name in schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        if !values.has(name) {
            values.put(name, ask(name, &schema["properties"][name])?);
        }
    }
    Ok(())
}

fn ask(name: &str, schema: &Value) -> Result<Json, Error> {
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
            ("string", text) => return Ok(Json::of(text)),
            ("boolean", answer @ ("y" | "yes" | "n" | "no")) => {
                return Ok(Json::of(&answer.starts_with('y')));
            }
            (_, text) if let Ok(value) = Json::parse(text) => return Ok(value),
            ("JSON", text) => return Ok(Json::of(text)),
            _ => eprintln!("That is no {kind}."),
        }
    }
}
