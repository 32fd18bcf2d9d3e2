//! All that gateways and workers share: queues, replies, sessions, the catalog and notices.
//!
//! A gateway [submits](Bus::submit) a [`Call`] and reads its [`Event`]s from a [`Pending`]. A worker
//! [consumes](Bus::consume) it as a [`Delivery`], which it ends with one outcome. Underneath, the
//! `backend` primitives are implemented twice: on Redis, and in memory for a single process.

mod admission;
pub mod audit;
mod backend;
mod bus;
mod cache;
mod call;
mod catalog;
mod consent;
mod consumer;
mod controls;
mod delivery;
mod event;
mod ids;
mod letter;
mod mailbox;
mod members;
mod memory;
mod pending;
mod queue;
mod redis;
mod seal;
mod session;
mod store;
mod switchboard;
mod watches;
mod wire;

pub use admission::{Admission, Bucket, Refusal};
pub use bus::{Bus, Unavailable};
pub use cache::{CacheKey, CacheTerms};
pub use call::{Approval, Call, Caller, Keep, Owner};
pub use catalog::{Definition, Publication, Terms};
pub use consent::{ApprovalRequest, Grant, Scope};
pub use consumer::Consumer;
pub use controls::{Change, Control, Pins};
pub use delivery::{Delivery, Handle};
pub use event::{Event, Position, Question, QuestionId};
pub use ids::{CallId, ProcessId, Token};
pub use letter::{Notice, Relay, ResourceUpdate};
pub use members::{Member, Role, ServerState, ServerStatus};
pub use memory::Memory;
pub use pending::{Pending, Update};
pub use queue::{Depth, Ticket};
pub use redis::{InvalidTls, RedisOptions};
pub use session::{Session, SessionId};
pub use store::Table;
