//! MCP on the client's side, in every revision.
//!
//! | Module | Job |
//! |---|---|
//! | `post` | A POST of Streamable HTTP: one message or a batch, answered by JSON or by a stream |
//! | `legacy` | The HTTP+SSE transport of 2024-11-05 |
//! | `stateless`, `session` | Tell who is speaking, in each era |
//! | `methods` | Answers a request here, or dispatches it |
//! | `narrate` | Turns a call's events into the caller's messages |
//! | `resume`, `park` | Take a call up on another gateway: by `Last-Event-ID`, or by `requestState` |
//! | `tasks` | Tasks, in the form of each era |
//! | `changes` | The streams of list changes and resource updates |

mod changes;
pub(crate) mod legacy;
mod methods;
mod narrate;
mod park;
mod post;
mod resume;
mod session;
mod stateless;
mod tasks;

pub(crate) use self::methods::tool_list;
pub(crate) use self::post::post;
pub(crate) use self::session::{delete, get};
