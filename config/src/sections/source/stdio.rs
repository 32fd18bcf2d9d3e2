//! A server that is run as a child process.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::read::{Field, Section};
use crate::values::Secret;

/// A child process that speaks MCP on its standard streams.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stdio {
    /// The program: a path, or a name to look up in `PATH`.
    pub command: PathBuf,
    /// The program's arguments.
    pub args: Secret<Vec<String>>,
    /// Environment variables to set for it.
    pub env: BTreeMap<String, Secret>,
    /// Its working directory.
    pub cwd: PathBuf,
}

impl Stdio {
    pub(super) fn read(command: &Field<'_>, section: &mut Section<'_>) -> Option<Self> {
        let words: Vec<String> = command.each(Field::text)?;
        let program = match words.first().map(|word| word.trim()) {
            Some(word) if word.contains('/') && !command.is_list() => command.path(),
            Some(word) if word.contains('/') => Some(command.folder().join(word)),
            Some(word) if !word.is_empty() => Some(word.into()),
            None if !command.is_list() => None,
            _ => command.check(Err("is empty")),
        };
        let mut args: Vec<String> = words.into_iter().skip(1).collect();
        args.extend(section.read("args", |field| field.each::<_, Vec<_>>(Field::text)).unwrap_or_default());
        let mut env = section.read("env_file", read_env_file).unwrap_or_default();
        for (name, field) in section.table("env") {
            if !field.is_null()
                && let Some(value) = field.text()
            {
                env.insert(name.to_owned(), Secret::new(value));
            }
        }
        let cwd = section.read("cwd", Field::path).unwrap_or_else(|| command.folder());
        Some(Self { command: program?, args: Secret::new(args), env, cwd })
    }
}

/// `NAME=value` lines, as in a `.env` file.
fn read_env_file(field: &Field<'_>) -> Option<BTreeMap<String, Secret>> {
    let text = field.file_text()?;
    let mut variables = BTreeMap::new();
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let assignment = line.strip_prefix("export ").unwrap_or(line);
        let Some((name, value)) = assignment.split_once('=') else {
            field.fault(format_args!("line {number} of that file is not NAME=value"));
            continue;
        };
        variables.insert(name.trim().to_owned(), Secret::new(env_value(value.trim()).to_owned()));
    }
    Some(variables)
}

/// The text between the quotes, or else the text before any comment.
fn env_value(text: &str) -> &str {
    for quote in ['"', '\''] {
        if let Some(rest) = text.strip_prefix(quote)
            && let Some((quoted, _)) = rest.rsplit_once(quote)
        {
            return quoted;
        }
    }
    match text.split_once(" #") {
        Some((value, _comment)) => value.trim_end(),
        None => text,
    }
}
