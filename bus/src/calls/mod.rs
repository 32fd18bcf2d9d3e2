//! The two ends of a call. A gateway holds a [`Pending`]. A worker holds a [`Delivery`], which it got from a
//! [`Consumer`].

mod consumer;
mod delivery;
mod pending;

pub use self::consumer::Consumer;
pub use self::delivery::{Delivery, Handle};
pub use self::pending::{Pending, Update};
