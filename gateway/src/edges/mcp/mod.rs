//! MCP on the client's side, in every revision. From the top down:
//!
//! | Module | Job |
//! |---|---|
//! | `transport` | Streamable HTTP, and the HTTP+SSE of 2024-11-05 |
//! | `methods` | What each message does, on any transport |
//! | `subscriptions`, `changes` | Resource subscriptions, and the streams that tell of changes |
//! | `response` | Turns a call's events into the messages of the caller's revision |
//! | `session`, `stateless` | Tell who is speaking, in each era |

mod changes;
mod methods;
mod response;
mod session;
mod stateless;
mod subscriptions;
mod transport;

pub(crate) use self::changes::ChangeStreams;
pub(crate) use self::methods::{LocalMethods, Methods};
pub(crate) use self::session::Sessions;
pub(crate) use self::subscriptions::Subscriptions;
pub(crate) use self::transport::{CallStreams, LegacySse, Streamable};
