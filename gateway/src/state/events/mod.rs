//! Passes what happens elsewhere in the cluster to the calls and streams of this gateway.

mod cancellations;
mod recipient;
mod relay;
mod streams;

pub(crate) use self::cancellations::{Cancellation, Cancellations};
pub(crate) use self::recipient::Recipient;
pub(crate) use self::relay::{EventRelay, watch_resources};
pub(crate) use self::streams::{StreamEvent, StreamRegistration, Streams};
