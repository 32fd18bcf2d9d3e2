//! The ways of reaching an MCP server.

mod endpoint;
mod events;
mod lines;
mod rejected;
mod session;
mod sse;
mod stdio;
mod streamable;

pub(super) use self::endpoint::Endpoint;
pub(super) use self::sse::Sse;
pub(super) use self::stdio::Stdio;
pub(super) use self::streamable::Streamable;
