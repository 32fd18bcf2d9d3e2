//! The gateway: takes MCP over HTTP, and puts calls on the bus.
//!
//! A request passes through the modules in this order:
//!
//! 1. `http` accepts it, and turns away foreign origins and oversized bodies.
//! 2. `mcp` decodes it for its revision, and answers what the `catalog` can answer.
//! 3. `pipeline` resolves, limits, validates and dispatches a call, which gives a `Flight`.
//! 4. `mcp` renders the flight's events for the caller's revision.
//!
//! The `hub` passes notices from other gateways to the flights and streams of this one.

mod catalog;
mod client;
mod endpoint;
mod gateway;
mod http;
mod hub;
mod mcp;
mod metrics;
mod pipeline;
mod settings;

pub use gateway::Gateway;
