//! How a source fails to answer.

use mcpq_protocol::{Failure, Reason};

/// A source failed to give an answer.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct SourceError {
    /// For operators. It may name a command or a status, but no secret.
    pub(crate) cause: String,
    pub(crate) kind: ErrorKind,
}

/// How far the request got, which decides whether it may be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ErrorKind {
    /// The request did not arrive, or was turned away for now.
    Unsent,
    /// The request was turned away, and would be again.
    Refused,
    /// The credentials were refused.
    Unauthorized,
    /// The request may have run.
    Sent,
}

impl SourceError {
    pub(crate) fn new(kind: ErrorKind, cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), kind }
    }

    /// What the caller is told.
    pub(crate) fn failure(may_have_run: bool) -> Failure {
        if may_have_run {
            Failure::maybe_run(Reason::OutcomeUnknown, "the server failed before it answered")
        } else {
            Failure::not_run(Reason::Unavailable, "the server cannot be reached")
        }
    }
}

impl From<mcpq_http_client::Error> for SourceError {
    fn from(error: mcpq_http_client::Error) -> Self {
        let kind = if error.may_have_arrived() { ErrorKind::Sent } else { ErrorKind::Unsent };
        Self::new(kind, error)
    }
}
