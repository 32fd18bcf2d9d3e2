//! `${VAR}`, `${VAR:-default}`, and the spellings of editors.

use std::path::Path;

use crate::Environment;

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
        expanded.extend([before, &value(inside, environment, folder)?]);
        rest = after;
    }
    Ok(expanded + rest)
}

fn value(placeholder: &str, environment: Environment<'_>, folder: &Path) -> Result<String, String> {
    let (name, default) =
        placeholder.split_once(":-").map_or((placeholder, None), |(name, default)| (name, Some(default)));
    let name = match name.trim() {
        "workspaceFolder" => {
            let is_editors =
                [".vscode", ".cursor", ".roo", ".gemini"].iter().any(|name| folder.ends_with(name));
            return Ok(folder.parent().filter(|_| is_editors).unwrap_or(folder).display().to_string());
        }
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
