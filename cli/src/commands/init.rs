//! `mcpq init`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use mcpq_config::{Config, Scope, Server, Source};
use serde_json::json;

use crate::error::{Error, say};
use crate::setup::DEFAULT_FILE;

#[derive(clap::Args)]
#[group(id = "init")]
pub(crate) struct Args {
    /// A desktop or editor file whose servers to take over
    #[arg(value_name = "MCP_JSON")]
    from: Option<PathBuf>,
    /// Where to write
    #[arg(short, long, default_value = DEFAULT_FILE)]
    output: PathBuf,
}

impl Args {
    pub(crate) fn run(self) -> Result<ExitCode, Error> {
        let text = match self.from {
            None => include_str!("../../templates/mcpq.yaml").into(),
            Some(file) => {
                // A variable stays a variable, so that no secret from the environment is written out.
                let keep = |name: &str| {
                    if name == "HOME" { std::env::var(name).ok() } else { Some(format!("${{{name}}}")) }
                };
                let config = Config::load(&[file], &Scope::Worker { only: Vec::new() }, &keep)?;
                config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
                config.servers.values().map(entry).fold("servers:\n".to_owned(), |text, entry| text + &entry)
            }
        };
        create(&self.output, &text)?;
        say!("Next: mcpq check --connect --config {0}, then mcpq run --config {0}", self.output.display());
        Ok(ExitCode::SUCCESS)
    }
}

/// Values are written as JSON, which YAML reads as it is.
fn entry(server: &Server) -> String {
    let usual = Server::new(server.name.clone(), Source::Rust);
    let mut keys = match &server.source {
        Source::Stdio(it) => {
            let env: serde_json::Map<_, _> =
                it.env.iter().map(|(name, value)| (name.clone(), json!(value.expose()))).collect();
            vec![
                ("command", json!(it.command)),
                ("args", json!(it.args.expose())),
                ("env", json!(env)),
                ("cwd", json!(it.cwd)),
            ]
        }
        Source::Remote(it) => {
            let headers =
                it.credentials.headers.iter().map(|(name, value)| {
                    (name.to_string(), json!(String::from_utf8_lossy(value.as_bytes())))
                });
            vec![
                ("url", json!(it.url.expose().as_str().replace("%7B", "{").replace("%7D", "}"))),
                ("headers", headers.collect()),
            ]
        }
        _ => Vec::new(),
    };
    keys.extend([
        ("include", json!(server.include.as_ref().map(|it| it.texts()))),
        ("exclude", json!(server.exclude.texts())),
    ]);
    keys.extend(
        (server.timeout != usual.timeout)
            .then(|| ("timeout", json!(humantime::format_duration(server.timeout).to_string()))),
    );
    let lines = keys
        .into_iter()
        .filter(|(_, value)| ![json!(null), json!([]), json!({})].contains(value))
        .map(|(key, value)| format!("    {key}: {value}\n"));
    format!("  {}:\n{}", server.name, lines.collect::<String>())
}

/// Writes a file that must not exist yet. Only its owner can read it, since it may come to hold keys.
pub(super) fn create(path: &Path, text: &str) -> Result<(), Error> {
    use std::os::unix::fs::OpenOptionsExt;
    let written = std::fs::File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .and_then(|mut file| file.write_all(text.as_bytes()));
    written.map(|()| say!("Wrote {}", path.display())).map_err(|cause| match cause.kind() {
        std::io::ErrorKind::AlreadyExists => {
            Error::failed(format!("{} exists already, and was left as it is", path.display()))
        }
        _ => Error::failed(format!("cannot write {}: {cause}", path.display())),
    })
}
