//! The gateway: takes MCP over HTTP, and puts calls on the bus.
//!
//! A request passes through the modules in this order:
//!
//! 1. `http` accepts it, and turns away foreign origins and oversized bodies, and has `access`
//!    identify the caller.
//! 2. `mcp` or `plain` decodes it, and answers what the `catalog` can answer.
//! 3. `pipeline` resolves, authorises, limits, validates, approves and dispatches a call, which gives a
//!    `Flight`.
//! 4. `mcp`, `plain` or `tasks` renders the flight's events for the caller.
//!
//! The `hub` passes notices from other gateways to the flights and streams of this one.

mod access;
mod activity;
mod audit;
mod catalog;
mod client;
mod endpoint;
mod gateway;
mod http;
mod hub;
mod mcp;
mod metrics;
mod pipeline;
mod plain;
mod settings;
mod tasks;

pub use gateway::Gateway;
