//! How the bus fails.

use mcpq_protocol::{Failure, Reason};

pub(crate) type Fallible<T> = Result<T, Unavailable>;

/// The bus cannot be used just now. The cause is for operators, not callers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct Unavailable {
    cause: String,
    /// Set where the bus works, but not for this request. The cause is then for callers too.
    reason: Option<Reason>,
}

impl Unavailable {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), reason: None }
    }

    pub(crate) fn refusing(reason: Reason, cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), reason: Some(reason) }
    }

    pub(crate) fn no_room() -> Self {
        Self::refusing(
            Reason::Overloaded,
            "the gateway's queue is short of memory, or this caller has its share",
        )
    }

    /// What a caller is told.
    pub fn failure() -> Failure {
        Failure::not_run(
            Reason::Unavailable,
            "the gateway cannot reach its queue, or the queue is out of memory",
        )
    }
}

impl From<Unavailable> for Failure {
    fn from(Unavailable { cause, reason }: Unavailable) -> Self {
        reason.map_or_else(Unavailable::failure, |reason| Failure::not_run(reason, cause))
    }
}

impl From<Unavailable> for mcpq_protocol::Error {
    fn from(cause: Unavailable) -> Self {
        Self::Failed(cause.into())
    }
}
