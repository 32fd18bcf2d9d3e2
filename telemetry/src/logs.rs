//! Logs, on standard error.
//!
//! Text from callers and servers is logged as a string field, which is quoted and escaped, so that it
//! cannot forge a line. Arguments and results are never logged.

use std::io::IsTerminal;

use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    /// One object to a line.
    Json,
}

/// A level, or `target=level` pairs such as `info,mcpq_worker=debug`.
pub type Filter = Targets;

/// Does nothing if the program has set up logging already.
pub fn init(format: Format, filter: Filter) {
    let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let registry = tracing_subscriber::registry().with(filter);
    let _ = match format {
        Format::Text => registry.with(layer.with_ansi(std::io::stderr().is_terminal())).try_init(),
        Format::Json => registry.with(layer.json().flatten_event(true)).try_init(),
    };
}
