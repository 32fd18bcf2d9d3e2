//! The worker: takes calls from the bus, and runs them on their sources.
//!
//! Each layer uses only those below it:
//!
//! 1. `lifecycle`: the [`Worker`], which runs one service for each configured server and publishes what
//!    they offer.
//! 2. `service`: keeps a server's instances alive, and runs each call on one of them under a deadline, with
//!    approval, the cache, retries and a circuit breaker.
//! 3. `sources`: MCP servers, OpenAPI descriptions, declared tools, and tools in Rust ([`Toolbox`]).
//! 4. `outbound`: child processes, and credentials for HTTP.

#![warn(missing_docs)]

mod lifecycle;
mod outbound;
mod service;
mod sources;

pub use lifecycle::{Report, Worker, check};
pub use sources::{Context, Output, Prompt, Resource, Tool, ToolError, Toolbox};
