//! MCP servers as a source.
//!
//! An [`McpServer`] holds one `connection` for each era that the server speaks. Under each is a `channel`,
//! which matches responses to requests over a `transport`, and keeps its `state`.
//!
//! | Module | Job |
//! |---|---|
//! | `connect`, `negotiate`, `listing`, `subscriptions` | Open the connections, read their lists and hear of changes |
//! | `allowed`, `roots` | Hold the server to its `questions`, and let it learn its caller's roots |
//! | `request`, `rounds`, `tasks` | Send a call, and follow it through further rounds or a task |
//! | `incoming`, `sniff`, `questions`, `elicitations`, `owner` | Pass what the server sends to the call that it is about |

mod allowed;
mod channel;
mod connect;
mod connection;
mod elicitations;
mod incoming;
mod listing;
mod negotiate;
mod owner;
mod profile;
mod questions;
mod request;
mod roots;
mod rounds;
mod server;
mod sniff;
mod state;
mod subscriptions;
mod tasks;
mod transport;

pub(super) use self::profile::ServerProfile;
pub(super) use self::server::McpServer;
