//! MCP servers as a source.
//!
//! An [`McpServer`] holds one `connection` for each era that the server speaks. Under each is a `channel`,
//! which matches replies to requests over a `transport`, while `incoming` passes whatever else the server
//! says to the call that it is about.

mod channel;
mod connect;
mod connection;
mod incoming;
mod listing;
mod profile;
mod request;
mod rounds;
mod server;
mod subscriptions;
mod tasks;
mod transport;

pub(super) use self::profile::ServerProfile;
pub(super) use self::server::McpServer;
