//! The `mcpq` command line, as a library: [`main_with`] makes a binary that also serves tools written in
//! Rust.
//!
//! ```no_run
//! use mcpq::{Tool, Toolbox};
//!
//! #[derive(serde::Deserialize, schemars::JsonSchema)]
//! struct Person {
//!     /// Who to greet.
//!     name: String,
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     let greet = Tool::new("greet", "Greets someone.", async |person: Person, _| {
//!         Ok(format!("Hello, {}!", person.name))
//!     });
//!     mcpq::main_with(vec![Toolbox::new("greeter").tool(greet.read_only())])
//! }
//! ```
//!
//! A [`Toolbox`] is one server. It holds [`Tool`]s, [`Resource`]s and [`Prompt`]s, whose handlers reach their
//! caller through a [`Context`], and give back an [`Output`] or a [`ToolError`].

// Each layer uses only those below it:
//
// 1. `commands`: the grammar of the command line, and one file for each command.
// 2. `node`: a running gateway, worker or both; and `client`, the commands' side of a running gateway.
// 3. `admin`: the admin listener, with its API and the console.
// 4. `settings`, `terminal` and `error`.

#![warn(missing_docs)]

mod admin;
mod client;
mod commands;
mod error;
mod node;
mod settings;
mod terminal;

pub use commands::main_with;
pub use mcpq_protocol::Level;
pub use mcpq_worker::{Context, Output, Prompt, Resource, Tool, ToolError, Toolbox};
