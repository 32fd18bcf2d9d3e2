//! `mcpq new`: each kind is written to a file of its own, to be named with a further `--config`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Subcommand;
use mcpq_config::{Config, Scope};
use mcpq_protocol::ServerName;
use serde_json::json;

use super::init::create;
use super::tools::{self, Session};
use crate::error::Error;
use crate::settings::{CommonFlags, setup};
use crate::terminal::outln;

#[derive(Subcommand)]
pub(crate) enum Kind {
    /// A tool that runs a command, or calls a URL
    Tool(Named),
    Prompt(Named),
    /// A resource from a file
    Resource(Named),
    /// A resource template over a folder
    Template(Named),
    /// A handler for a client's notification
    Notification(Named),
    /// A Rust project with tools of its own
    Worker(Named),
    /// Preview an API's operations, try one, and write the server that has those picked
    Openapi(Api),
}

#[derive(clap::Args)]
pub(crate) struct Named {
    #[arg(value_parser = |name: &str| ServerName::try_from(name.to_owned()))]
    name: ServerName,
}

#[derive(clap::Args)]
pub(crate) struct Api {
    /// A file or a URL
    spec: String,
    /// The server's name, and so its file's
    #[arg(long, default_value = "api", value_parser = |name: &str| ServerName::try_from(name.to_owned()))]
    name: ServerName,
    #[arg(long, value_name = "URL")]
    base_url: Option<String>,
    /// Only operations with these tags
    #[arg(long, value_name = "GLOB", value_delimiter = ',')]
    tag: Vec<String>,
    /// Only these operations
    #[arg(long, value_name = "GLOB", value_delimiter = ',')]
    pick: Vec<String>,
    /// Call this operation, with these arguments
    #[arg(long = "try", value_names = ["OPERATION", "JSON"], num_args = 1..=2)]
    attempt: Vec<String>,
    /// Write the server to NAME.yaml
    #[arg(long)]
    write: bool,
}

impl Kind {
    pub(crate) async fn run(self, flags: &CommonFlags) -> Result<ExitCode, Error> {
        let (name, template) = match &self {
            Self::Openapi(api) => return api.run(flags).await,
            Self::Worker(Named { name }) => return worker(name),
            Self::Tool(it) => (&it.name, include_str!("../../templates/tool.yaml")),
            Self::Prompt(it) => (&it.name, include_str!("../../templates/prompt.yaml")),
            Self::Resource(it) => (&it.name, include_str!("../../templates/resource.yaml")),
            Self::Template(it) => (&it.name, include_str!("../../templates/template.yaml")),
            Self::Notification(it) => (&it.name, include_str!("../../templates/notification.yaml")),
        };
        write_server(flags, name, &template.replace("NAME", name.as_str()))?;
        // What the new server points at, unless the user has one already.
        match &self {
            Self::Resource(_) if !Path::new(&format!("{name}.md")).exists() => {
                create(format!("{name}.md").as_ref(), &format!("# {name}\n"))?
            }
            Self::Template(_) => std::fs::create_dir_all(name.as_str()).map_err(Error::failed)?,
            _ => {}
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn write_server(flags: &CommonFlags, name: &ServerName, text: &str) -> Result<(), Error> {
    let file = PathBuf::from(format!("{name}.yaml"));
    create(&file, text)?;
    let flags: String = setup::files(flags)
        .iter()
        .filter(|it| **it != file)
        .chain([&file])
        .map(|it| format!(" --config {}", it.display()))
        .collect();
    outln!("Serve it with: mcpq run{flags}");
    Ok(())
}

fn worker(name: &ServerName) -> Result<ExitCode, Error> {
    let folder = Path::new(name.as_str());
    std::fs::create_dir(folder)
        .and_then(|()| std::fs::create_dir(folder.join("src")))
        .map_err(|cause| Error::failed(format!("cannot make the folder {name}: {cause}")))?;
    // The source that this binary was built from is the one that is sure to match it.
    let source = match env!("CARGO_MANIFEST_DIR") {
        folder if Path::new(folder).join("Cargo.toml").exists() => format!("path = {}", json!(folder)),
        _ => concat!("version = \"", env!("CARGO_PKG_VERSION"), "\"").into(),
    };
    let manifest =
        include_str!("../../templates/worker.toml").replace("NAME", name.as_str()).replace("SOURCE", &source);
    create(&folder.join("Cargo.toml"), &manifest)?;
    create(&folder.join("src/main.rs"), include_str!("../../examples/worker.rs"))?;
    outln!("Run it with: cd {name} && cargo run");
    Ok(ExitCode::SUCCESS)
}

impl Api {
    async fn run(&self, flags: &CommonFlags) -> Result<ExitCode, Error> {
        let keys = [
            ("openapi", json!(self.spec)),
            ("base_url", json!(self.base_url)),
            ("tags", json!(self.tag)),
            ("include", json!(self.pick)),
        ];
        let lines: String = keys
            .iter()
            .filter(|(_, value)| !value.is_null() && *value != json!([]))
            .map(|(key, value)| format!("    {key}: {value}\n"))
            .collect();
        let text = format!(
            "servers:\n  {}:\n{lines}    # Credentials: api_key, bearer, basic, oauth or headers.\n",
            self.name
        );
        let mut config = Config::parse(
            &format!("{}.yaml", self.name),
            &text,
            &Scope::Worker { only: Vec::new() },
            &|name| std::env::var(name).ok(),
        )?;
        config.servers.values_mut().for_each(|server| server.prefix.clear());

        let session = Session::local(config, Vec::new(), Vec::new()).await?;
        let done = self.explore(&session).await;
        session.close().await;
        let code = done?;
        match self.write {
            true => write_server(flags, &self.name, &text)?,
            false => {
                eprintln!("\nNarrow it with --tag and --pick, call one with --try, and keep it with --write.")
            }
        }
        Ok(code)
    }

    async fn explore(&self, session: &Session) -> Result<ExitCode, Error> {
        let operations = Some(session.tools().await?)
            .filter(|it| !it.is_empty())
            .ok_or_else(|| Error::failed("there is no operation to serve"))?;
        let Some(name) = self.attempt.first() else {
            tools::print_tools(&operations);
            return Ok(ExitCode::SUCCESS);
        };
        tools::call(session, name, &tools::arguments(self.attempt.get(1).cloned())?, false).await
    }
}
