//! The two ends of a call. A gateway holds a [`Pending`]. A worker holds a [`Delivery`], which it got from a
//! [`Consumer`].

mod consumer;
mod delivery;
mod large;
mod leftovers;
mod log_watch;
mod pending;

pub use self::consumer::Consumer;
pub use self::delivery::{Aside, Delivery, Handle};
pub(crate) use self::large::take_in;
pub use self::log_watch::LogWatch;
pub use self::pending::{Pending, Update};
