//! Rewrites the servers of a desktop or editor file as mcpq's own YAML.
//!
//! It works on the text as it was written, so variables stay variables and no secret is written out.

use std::collections::BTreeSet;
use std::path::Path;

use mcpq_protocol::ServerName;
use serde_json::{Value, json};

use crate::load::server_tables;
use crate::read::{Field, Reader, Section, expand};
use crate::server::{EDITORS_KEYS, EXCLUDE_KEYS, timeout};
use crate::source::check_transport;
use crate::{Fault, Faults, Server};

/// The keys that are copied as they are. Any other gets a warning.
const KEYS: [&str; 32] = [
    "command",
    "args",
    "env",
    "env_file",
    "cwd",
    "url",
    "headers",
    "bearer",
    "basic",
    "oauth",
    "forward_headers",
    "include",
    "prefix",
    "startup_timeout",
    "concurrency",
    "max_queue",
    "partitions",
    "retry_safe",
    "retries",
    "breaker",
    "era",
    "isolation",
    "pool",
    "max_instances",
    "idle_timeout",
    "approval",
    "approval_fallback",
    "pin",
    "cache",
    "tasks",
    "task_after",
    "task_timeout",
];
/// What editors call some of them.
const SYNONYMS: [(&str, &str); 3] = [("url", "serverUrl"), ("url", "httpUrl"), ("include", "includeTools")];

/// The YAML, and what the user should know about it.
pub fn import(file: &Path) -> Result<(String, Vec<Fault>), Faults> {
    let (reader, mut yaml, mut names) =
        (Reader::new(file, &|_| None), "servers:\n".to_owned(), BTreeSet::new());
    if let Some(node) = reader.parse(None) {
        reader.root(&node).section(|root| {
            for (label, field) in server_tables(root, &reader).iter().flat_map(Field::table) {
                if let Some(entry) = field.section(entry) {
                    let name = ServerName::from_label(label);
                    yaml += &format!("  {name}:\n{entry}");
                    if !names.insert(name.clone()) {
                        field.fault(format_args!("another server is also named {name}"));
                    }
                }
            }
            if names.is_empty() {
                root.whole().fault("has no enabled server");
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
    for key in KEYS {
        let synonyms = SYNONYMS.into_iter().filter(|(own, _)| *own == key).map(|(_, synonym)| synonym);
        let fields: Vec<_> = [key].into_iter().chain(synonyms).filter_map(|it| section.get(it)).collect();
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
    let excluded = EXCLUDE_KEYS.into_iter().filter_map(|key| section.get(key)).flat_map(|field| field.list());
    let excluded: Vec<_> = excluded.filter_map(|glob| glob.json_with(&portable)).collect();
    lines.extend((!excluded.is_empty()).then(|| ("exclude", excluded.into())));
    let has = |wanted| lines.iter().any(|(key, _)| *key == wanted);
    match (has("command"), has("url")) {
        (true, false) if !has("cwd") => lines.push(("cwd", json!(folder))),
        (true, false) | (false, true) => {}
        _ => section.whole().fault("needs either a `command` or a `url`"),
    }
    lines.extend(
        section
            .read("timeout", timeout)
            .map(|it| ("timeout", json!(humantime::format_duration(it).to_string()))),
    );
    check_transport(section);
    section.ignore(EDITORS_KEYS);
    Some(lines.iter().map(|(key, value)| format!("    {key}: {value}\n")).collect())
}

/// Replaces the placeholders that mean something only where the file is, or only to an editor.
fn portable(field: &Field<'_>, text: &str) -> Option<Value> {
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
    Some(portable.into())
}
