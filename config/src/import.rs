//! Rewrites the servers of a desktop or editor file as mcpq's own YAML.
//!
//! It works on the text as it was written, so variables stay variables and no secret is written out.

use std::path::Path;

use mcpq_protocol::ServerName;
use serde_json::{Value, json};

use crate::load::server_tables;
use crate::read::{Field, Reader, Section, expand};
use crate::{Fault, Faults, Server};

/// mcpq's key, and what editors call it.
const KEYS: [(&str, &[&str]); 9] = [
    ("command", &["command"]),
    ("args", &["args"]),
    ("env", &["env"]),
    ("env_file", &["env_file"]),
    ("cwd", &["cwd"]),
    ("url", &["url", "serverUrl", "httpUrl"]),
    ("headers", &["headers"]),
    ("include", &["include", "includeTools"]),
    ("exclude", &["exclude", "excludeTools", "disabledTools"]),
];

/// The YAML, and what the user should know about it.
pub fn import(file: &Path) -> Result<(String, Vec<Fault>), Faults> {
    let (reader, mut yaml) = (Reader::new(file, &|_| None), "servers:\n".to_owned());
    if let Some(node) = reader.parse(None) {
        reader.root(&node).section(|root| {
            for (label, field) in server_tables(root, &reader).iter().flat_map(Field::table) {
                if let Some(entry) = field.section(entry) {
                    yaml += &format!("  {}:\n{entry}", ServerName::from_label(label));
                }
            }
            root.ignore_the_rest();
        });
    }
    let faults = reader.faults.take();
    if faults.is_empty() { Ok((yaml, reader.warnings.take())) } else { Err(Faults(faults)) }
}

/// Values are written as JSON, which YAML reads as it is.
fn entry(section: &mut Section<'_>) -> Option<String> {
    if !Server::is_enabled(section) {
        section.ignore_the_rest();
        return None;
    }
    let (folder, mut lines) = (section.whole().folder(), Vec::new());
    for (key, spellings) in KEYS {
        let fields: Vec<_> = spellings.iter().filter_map(|spelling| section.get(spelling)).collect();
        let Some(mut value) = fields.first().and_then(|field| field.json_with(&portable)) else { continue };
        let first = if value.is_array() { value.get_mut(0) } else { Some(&mut value) };
        if let Some(Value::String(path)) = first
            && (matches!(key, "cwd" | "env_file") || key == "command" && path.contains('/'))
            && !path.starts_with(['$', '~'])
        {
            *path = folder.join(&*path).display().to_string();
        }
        lines.push((key, value));
    }
    let has = |wanted| lines.iter().any(|(key, _)| *key == wanted);
    match (has("command"), has("url")) {
        (true, false) if !has("cwd") => lines.push(("cwd", json!(folder))),
        (true, false) | (false, true) => {}
        _ => section.whole().fault("needs either a `command` or a `url`"),
    }
    let timeout = section.read("timeout", crate::server::timeout);
    lines.extend(timeout.map(|it| ("timeout", json!(humantime::format_duration(it).to_string()))));
    section.ignore_the_rest();
    Some(lines.iter().map(|(key, value)| format!("    {key}: {value}\n")).collect())
}

/// Replaces the placeholders that mean something only where the file is, or only to an editor.
fn portable(field: &Field<'_>, text: &str) -> Option<String> {
    let mut pieces = text.split("${");
    let mut portable = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_once('}').filter(|_| !portable.ends_with('$')) {
            Some(("workspaceFolder", rest)) => {
                portable += &(field.check(expand("${workspaceFolder}", &|_| None, &field.folder()))? + rest);
            }
            Some((name, rest)) if let Some(input) = name.strip_prefix("input:") => {
                let variable = input.to_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
                field.warn(format_args!("the editor prompted for this; set the variable {variable} instead"));
                portable += &format!("${{{variable}}}{rest}");
            }
            _ => portable += &format!("${{{piece}"),
        }
    }
    Some(portable)
}
