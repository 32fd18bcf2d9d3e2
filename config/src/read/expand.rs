//! Expands placeholders: `${VAR}`, `${VAR:-default}`, and the spellings of editors.

use std::path::Path;

/// Looks up an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Replaces every placeholder, or says which one has no value. `$${` is a literal `${`.
pub(crate) fn expand(text: &str, environment: Environment<'_>, folder: &Path) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (inside, after) =
            after.split_once('}').ok_or("a `${` is never closed; write `$${` for the text itself")?;
        expanded.extend([before, &placeholder_value(inside, environment, folder)?]);
        rest = after;
    }
    Ok(expanded + rest)
}

fn placeholder_value(
    placeholder: &str,
    environment: Environment<'_>,
    folder: &Path,
) -> Result<String, String> {
    let (name, default) = match placeholder.split_once(":-") {
        Some((name, default)) => (name, Some(default)),
        None => (placeholder, None),
    };
    let name = match name.trim() {
        "workspaceFolder" => return Ok(workspace_folder(folder).display().to_string()),
        "pathSeparator" | "/" => return Ok("/".into()),
        "userHome" => "HOME",
        name if name.starts_with("input:") => {
            return Err(format!(
                "`${{{name}}}` needs an editor to prompt for it; use `${{A_VARIABLE}}` instead"
            ));
        }
        name => name.strip_prefix("env:").unwrap_or(name),
    };
    match (environment(name), default) {
        (Some(value), Some(default)) if value.is_empty() => Ok(default.into()),
        (Some(value), _) => Ok(value),
        (None, Some(default)) => Ok(default.into()),
        (None, None) => Err(format!("the variable {} is not set", name.escape_debug())),
    }
}

/// An editor keeps its file in a hidden folder directly under the workspace.
fn workspace_folder(folder: &Path) -> &Path {
    let is_editor_folder =
        [".vscode", ".cursor", ".roo", ".gemini"].iter().any(|name| folder.ends_with(name));
    match folder.parent() {
        Some(parent) if is_editor_folder => parent,
        _ => folder,
    }
}
