//! `mcpq new`: each kind is written to a file of its own, to be named with a further `--config`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Subcommand;
use mcpq_config::{Config, Scope};
use mcpq_protocol::ServerName;
use serde_json::json;

use super::init::create_file;
use super::tools::{self, Format, Session};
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
            Self::Worker(Named { name }) => return write_worker_project(name),
            Self::Tool(Named { name }) => (name, include_str!("../../templates/tool.yaml")),
            Self::Prompt(Named { name }) => (name, include_str!("../../templates/prompt.yaml")),
            Self::Resource(Named { name }) => (name, include_str!("../../templates/resource.yaml")),
            Self::Template(Named { name }) => (name, include_str!("../../templates/template.yaml")),
            Self::Notification(Named { name }) => (name, include_str!("../../templates/notification.yaml")),
        };
        write_server(flags, name, &template.replace("NAME", name.as_str()))?;
        // What the new server points at, unless the user has one already.
        match &self {
            Self::Resource(_) => write_sample_resource(name)?,
            Self::Template(_) => std::fs::create_dir_all(name.as_str()).map_err(Error::failed)?,
            _ => {}
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn write_server(flags: &CommonFlags, name: &ServerName, text: &str) -> Result<(), Error> {
    let file = PathBuf::from(format!("{name}.yaml"));
    create_file(&file, text)?;
    let mut files = setup::files(flags);
    files.retain(|other| *other != file);
    files.push(file);
    let config_flags: String = files.iter().map(|file| format!(" --config {}", file.display())).collect();
    outln!("Serve it with: mcpq run{config_flags}");
    Ok(())
}

fn write_sample_resource(name: &ServerName) -> Result<(), Error> {
    let file = PathBuf::from(format!("{name}.md"));
    if file.exists() {
        return Ok(());
    }
    create_file(&file, &format!("# {name}\n"))
}

fn write_worker_project(name: &ServerName) -> Result<ExitCode, Error> {
    let folder = Path::new(name.as_str());
    std::fs::create_dir(folder)
        .and_then(|()| std::fs::create_dir(folder.join("src")))
        .map_err(|cause| Error::failed(format!("cannot make the folder {name}: {cause}")))?;
    // The source that this binary was built from is the one that is sure to match it.
    let built_from = env!("CARGO_MANIFEST_DIR");
    let source = if Path::new(built_from).join("Cargo.toml").exists() {
        format!("path = {}", json!(built_from))
    } else {
        concat!("version = \"", env!("CARGO_PKG_VERSION"), "\"").to_owned()
    };
    let manifest =
        include_str!("../../templates/worker.toml").replace("NAME", name.as_str()).replace("SOURCE", &source);
    create_file(&folder.join("Cargo.toml"), &manifest)?;
    create_file(&folder.join("src/main.rs"), include_str!("../../examples/worker.rs"))?;
    outln!("Run it with: cd {name} && cargo run");
    Ok(ExitCode::SUCCESS)
}

impl Api {
    async fn run(&self, flags: &CommonFlags) -> Result<ExitCode, Error> {
        let yaml = self.to_yaml();
        let session = Session::local(self.preview_config(&yaml)?, Vec::new(), Vec::new()).await?;
        let outcome = self.list_or_try(&session).await;
        session.close().await;
        let code = outcome?;
        if self.write {
            write_server(flags, &self.name, &yaml)?;
        } else {
            eprintln!("\nNarrow it with --tag and --pick, call one with --try, and keep it with --write.");
        }
        Ok(code)
    }

    fn to_yaml(&self) -> String {
        let settings = [
            ("openapi", json!(self.spec)),
            ("base_url", json!(self.base_url)),
            ("tags", json!(self.tag)),
            ("include", json!(self.pick)),
        ];
        let lines: String = settings
            .iter()
            .filter(|(_, value)| !value.is_null() && *value != json!([]))
            .map(|(key, value)| format!("    {key}: {value}\n"))
            .collect();
        let name = &self.name;
        format!("servers:\n  {name}:\n{lines}    # Credentials: api_key, bearer, basic, oauth or headers.\n")
    }

    /// The configuration in `yaml`, with operations under their own names.
    fn preview_config(&self, yaml: &str) -> Result<Config, Error> {
        let file_name = format!("{}.yaml", self.name);
        let scope = Scope::Worker { only: Vec::new() };
        let mut config = Config::parse(&file_name, yaml, &scope, &|name| std::env::var(name).ok())?;
        for server in config.servers.values_mut() {
            server.prefix.clear();
        }
        Ok(config)
    }

    async fn list_or_try(&self, session: &Session) -> Result<ExitCode, Error> {
        let operations = session.tools().await?;
        if operations.is_empty() {
            return Err(Error::failed("there is no operation to serve"));
        }
        let Some(name) = self.attempt.first() else {
            tools::print_tools(&operations, Format::Text);
            return Ok(ExitCode::SUCCESS);
        };
        let arguments = tools::read_arguments(self.attempt.get(1).cloned())?;
        tools::call(session, name, &arguments, Format::Text).await
    }
}
