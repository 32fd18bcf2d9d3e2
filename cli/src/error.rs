//! Why a command failed, and the exit code that says so.

use std::fmt::Display;
use std::process::ExitCode;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Config(#[from] mcpq_config::Faults),
    /// The command was asked for wrongly.
    #[error("mcpq: {0}")]
    Usage(String),
    #[error("mcpq: {0}")]
    Failed(String),
    /// A gateway or server is away or has refused, and nothing was run.
    #[error("mcpq: {0}")]
    Unreached(String),
}

impl Error {
    pub(crate) fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        match self {
            Self::Failed(_) => ExitCode::FAILURE,
            Self::Unreached(_) => ExitCode::from(3),
            Self::Config(_) | Self::Usage(_) => ExitCode::from(2),
        }
    }
}
