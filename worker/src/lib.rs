//! The worker: takes calls from the bus, and runs them on their sources.
//!
//! A [`Worker`] runs one `service` for each configured server. A service keeps an `instance` of its
//! source alive, and passes each call to it under a deadline, with retries and a circuit breaker.
//! The sources are MCP servers (`mcp`), OpenAPI descriptions (`openapi`), tools written out in the
//! configuration (`declared`), and tools written in Rust ([`Toolbox`]).

mod check;
mod child;
mod credentials;
mod declared;
mod fetch;
mod http;
mod instance;
mod mcp;
mod metrics;
mod openapi;
mod output;
mod pool;
mod publisher;
mod service;
mod toolbox;
mod worker;

pub use check::{Report, check};
pub use output::{Output, ToolError};
pub use toolbox::{Context, Prompt, Resource, Tool, Toolbox};
pub use worker::Worker;
