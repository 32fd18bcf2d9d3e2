//! Where a server's tools come from.

use std::collections::BTreeMap;
use std::path::PathBuf;

use url::Url;

use crate::declared::Declared;
use crate::read::{Field, Section};
use crate::{Credentials, OpenApi, Secret};

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Stdio(Stdio),
    Remote(Box<Remote>),
    OpenApi(Box<OpenApi>),
    Declared(Box<Declared>),
    /// Tools compiled into the worker. No file can declare this.
    Rust,
}

/// A child process that speaks MCP on its standard streams.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stdio {
    pub command: PathBuf,
    pub args: Secret<Vec<String>>,
    pub env: BTreeMap<String, Secret>,
    pub cwd: PathBuf,
}

/// A server that speaks Streamable HTTP or HTTP+SSE.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    /// Some services put their key in the URL.
    pub url: Secret<Url>,
    pub credentials: Credentials,
}

impl Source {
    pub fn credentials(&self) -> Option<&Credentials> {
        match self {
            Self::Remote(remote) => Some(&remote.credentials),
            Self::OpenApi(api) => Some(&api.credentials),
            Self::Declared(declared) => Some(&declared.credentials),
            Self::Stdio(_) | Self::Rust => None,
        }
    }

    pub(crate) fn read(section: &mut Section<'_>) -> Option<Self> {
        check_transport(section);
        let command = section.get("command");
        let url = ["url", "serverUrl", "httpUrl"].map(|key| section.get(key)).into_iter().flatten().next();
        if let Some(place) = section.get("openapi") {
            command
                .iter()
                .chain(&url)
                .for_each(|other| other.fault("cannot be given together with `openapi`"));
            return OpenApi::read(&place, section).map(|api| Self::OpenApi(api.into()));
        }
        match (command, url) {
            (None, None) if section.has_any(&Declared::KEYS) => {
                Some(Self::Declared(Declared::read(section).into()))
            }
            (Some(command), None) => Stdio::read(&command, section).map(Self::Stdio),
            (None, Some(url)) => Remote::read(&url, section).map(Box::new).map(Self::Remote),
            (command, _) => {
                let both =
                    if command.is_some() { ", not both" } else { ", or `openapi`, or `tools` of its own" };
                section.whole().fault(format_args!("needs a `command` or a `url`{both}"));
                section.ignore(&["args", "env", "envFile", "cwd", "headers"]);
                None
            }
        }
    }
}

impl Stdio {
    pub(crate) fn read(command: &Field<'_>, section: &mut Section<'_>) -> Option<Self> {
        let mut words: Vec<String> = command.each(Field::text)?;
        let program = match words.first().map(|word| word.trim()) {
            Some(word) if word.contains('/') && !command.is_list() => command.path(),
            Some(word) if word.contains('/') => Some(command.folder().join(word)),
            Some(word) if !word.is_empty() => Some(word.into()),
            None if !command.is_list() => None,
            _ => command.check(Err("is empty")),
        };
        words.drain(..words.len().min(1));
        words.extend(section.read("args", |args| args.each::<_, Vec<_>>(Field::text)).unwrap_or_default());
        let mut env = section.read("env_file", env_file).unwrap_or_default();
        for (name, value) in
            section.get("env").iter().flat_map(Field::table).filter(|(_, value)| !value.is_null())
        {
            env.extend(value.text().map(|value| (name.to_owned(), Secret::new(value))));
        }
        let cwd = section.read("cwd", Field::path).unwrap_or_else(|| command.folder());
        Some(Self { command: program?, args: Secret::new(words), env, cwd })
    }
}

/// `NAME=value` lines, as in a `.env` file.
fn env_file(field: &Field<'_>) -> Option<BTreeMap<String, Secret>> {
    let text = field.file_text()?;
    let lines =
        text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let variables = lines.filter_map(|(line, number)| {
        let pair = line.strip_prefix("export ").unwrap_or(line).split_once('=');
        let (name, value) =
            field.check(pair.ok_or_else(|| format!("line {number} of that file is not NAME=value")))?;
        let value = value.trim();
        let quoted =
            ['"', '\''].into_iter().find_map(|quote| Some(value.strip_prefix(quote)?.rsplit_once(quote)?.0));
        let value =
            quoted.unwrap_or_else(|| value.split_once(" #").map_or(value, |(value, _)| value.trim_end()));
        Some((name.trim().to_owned(), Secret::new(value.to_owned())))
    });
    Some(variables.collect())
}

impl Remote {
    fn read(url: &Field<'_>, section: &mut Section<'_>) -> Option<Self> {
        let credentials = Credentials::read(section);
        if let Some(env) = section.get("env").filter(|env| !env.table().is_empty()) {
            env.warn("has no effect on a server with a `url`");
        }
        Some(Self { url: Secret::new(url.parsed(http_url)?), credentials })
    }
}

pub(crate) fn http_url(text: &str) -> Result<Url, String> {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        Ok(_) | Err(url::ParseError::RelativeUrlWithoutBase) => {
            Err("expected a URL that begins http:// or https://".into())
        }
        Err(cause) => Err(format!("is no valid URL: {cause}")),
    }
}

/// The transport is detected, so what an editor calls it matters only if mcpq cannot speak it.
pub(crate) fn check_transport(section: &mut Section<'_>) {
    for kind in ["type", "transport", "transportType"].into_iter().filter_map(|key| section.get(key)) {
        let names = [
            "stdio",
            "local",
            "http",
            "streamable-http",
            "streamableHttp",
            "streamable_http",
            "sse",
            "remote",
        ];
        kind.choice(&names.map(|name| (name, ())));
    }
}
