//! The `mcpq` command line, as a library: [`main_with`] makes a binary that also serves Rust tools.

mod admin;
mod args;
mod commands;
mod demo;
mod error;
mod http;
mod node;
mod overview;
mod remote;
mod setup;
mod table;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
pub use mcpq_protocol::Level;
use mcpq_telemetry::logs::Filter;
pub use mcpq_worker::{Context, Output, Prompt, Resource, Tool, ToolError, Toolbox};

use crate::args::{Args, Command};
use crate::error::{Error, say};
use crate::node::Roles;

/// Runs the command line. `run` and `worker` serve `toolboxes` beside the configured servers.
pub fn main_with(toolboxes: Vec<Toolbox>) -> ExitCode {
    let args = Args::parse();
    let serves =
        matches!(args.command, None | Some(Command::Run | Command::Gateway | Command::Worker { .. }));
    let usual = Filter::new().with_default(if serves { tracing::Level::INFO } else { tracing::Level::WARN });
    mcpq_telemetry::logs::init(args.common.log_format.into(), args.common.log.clone().unwrap_or(usual));
    let outcome = setup::runtime(args.common.threads).and_then(|runtime| {
        let outcome = runtime.block_on(run(args, toolboxes));
        // A read of standard input cannot be interrupted, and must not hold up the exit.
        runtime.shutdown_background();
        outcome
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("{error}");
        error.exit_code()
    })
}

async fn run(Args { common, command }: Args, toolboxes: Vec<Toolbox>) -> Result<ExitCode, Error> {
    match command.unwrap_or(Command::Run) {
        Command::Run => node::run(&common, Roles::Both, toolboxes).await,
        Command::Gateway => node::run(&common, Roles::Gateway, toolboxes).await,
        Command::Worker { only } => node::run(&common, Roles::Worker { only }, toolboxes).await,
        Command::Check { connect } => commands::check::run(&common, connect).await,
        Command::Status(status) => commands::status::run(&common, &status).await,
        Command::Tools(list) => list.run(&common, toolboxes).await,
        Command::Call(call) => call.run(&common, toolboxes).await,
        Command::Stdio(stdio) => stdio.run().await,
        Command::Init(init) => init.run(),
        Command::New(kind) => kind.run(&common).await,
        Command::Key { name } => commands::key::run(&name),
        Command::Audit(audit) => audit.run(&common).await,
        Command::Operate(command) => command.run(&common).await,
        Command::Schema => print(include_str!("../templates/mcpq.schema.json").as_bytes()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "mcpq", &mut script);
            print(&script)
        }
    }
}

fn print(text: &[u8]) -> Result<ExitCode, Error> {
    say!("{}", String::from_utf8_lossy(text).trim_end());
    Ok(ExitCode::SUCCESS)
}
