//! The back end for a single process. Calls and events are passed, never serialised.

mod audit;
mod destinations;
mod expiring;
mod lanes;
mod meter;
mod primitives;
mod queue;
mod store;

pub use self::primitives::Memory;
