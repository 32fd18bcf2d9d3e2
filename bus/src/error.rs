//! How the bus fails.

use mcpq_protocol::{Failure, Reason};

pub(crate) type Fallible<T> = Result<T, Unavailable>;

/// The bus cannot be used just now. The cause is for operators, not callers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub(crate) String);

impl Unavailable {
    /// What a caller is told.
    pub fn failure() -> Failure {
        Failure::not_run(Reason::Unavailable, "the gateway cannot reach its queue")
    }
}

impl From<Unavailable> for Failure {
    fn from(_: Unavailable) -> Self {
        Unavailable::failure()
    }
}

impl From<Unavailable> for mcpq_protocol::Error {
    fn from(cause: Unavailable) -> Self {
        Self::Failed(cause.into())
    }
}
