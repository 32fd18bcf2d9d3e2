//! The `mcpq` command line, as a library: [`main_with`] makes a binary that also serves Rust tools.

mod args;
mod commands;
mod demo;
mod error;
mod http;
mod node;
mod overview;
mod setup;
mod table;

use std::process::ExitCode;

use clap::Parser;
pub use mcpq_protocol::Level;
pub use mcpq_worker::{Context, Output, Prompt, Resource, Tool, ToolError, Toolbox};

use crate::args::{Args, Command};
use crate::error::Error;
use crate::node::Roles;

/// Runs the command line. `run` and `worker` serve `toolboxes` beside the configured servers.
pub fn main_with(toolboxes: Vec<Toolbox>) -> ExitCode {
    let args = Args::parse();
    mcpq_telemetry::logs::init(args.common.log_format.into(), args.common.log.clone());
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
    }
}
