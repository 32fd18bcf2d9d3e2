//! The transports that clients come by.

mod call_streams;
mod legacy_sse;
mod streamable;

pub(crate) use self::call_streams::CallStreams;
pub(crate) use self::legacy_sse::LegacySse;
pub(crate) use self::streamable::Streamable;
