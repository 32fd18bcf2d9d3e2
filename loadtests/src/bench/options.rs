//! The command-line options that the benchmarks share.

use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, clap::Args)]
pub struct Options {
    /// The binary to measure
    #[arg(long, default_value = "target/release/mcpq")]
    pub mcpq: PathBuf,
    /// How long each measurement lasts
    #[arg(long, default_value = "3s", value_parser = humantime::parse_duration)]
    pub duration: Duration,
    /// Run only the rows or scenarios whose name holds this, or one of several texts with | between them
    #[arg(long, default_value = "")]
    pub only: String,
}

impl Options {
    pub(super) fn selects(&self, name: &str) -> bool {
        self.only.split('|').any(|part| name.contains(part))
    }
}
