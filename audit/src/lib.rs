//! The audit trail's sinks: moves records from the bus into them, and reads them back.
//!
//! The layers, from the top down. Each imports only from those below it.
//!
//! - `writer` moves records to the sinks, and `reader` reads them back.
//! - `sinks` has the file and PostgreSQL, and `redact` hides secrets before they get there.
//! - `query` says which records to read, and `error` what can go wrong.

mod error;
mod query;
mod reader;
mod redact;
mod sinks;
mod writer;

pub use error::Error;
pub use query::Query;
pub use reader::read;
pub use writer::Writers;
