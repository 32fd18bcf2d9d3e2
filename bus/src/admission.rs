//! The checks that need shared state, and so ride along with the enqueue.

use std::time::Duration;

use mcpq_protocol::{Failure, Reason};

use crate::error::Unavailable;
use crate::stored::SessionId;

#[derive(Clone, Debug, Default)]
pub struct Admission {
    /// A session that must exist. Its idle time starts again.
    pub session: Option<SessionId>,
    /// Allowances that must each have a call left. All are charged, or none.
    pub buckets: Vec<Bucket>,
}

/// One caller's allowance under one rate limit, kept by the generic cell rate algorithm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bucket {
    /// Made by mcpq, never a caller's text.
    pub key: String,
    pub interval: Duration,
    pub burst: u32,
}

/// Why a call is not in its queue.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the session has ended")]
    NoSession,
    #[error(transparent)]
    Failed(#[from] Failure),
}

impl Refusal {
    pub(crate) fn queue_full() -> Self {
        Failure::not_run(Reason::Overloaded, "too many calls are waiting for this server").into()
    }
}

impl From<Unavailable> for Refusal {
    fn from(cause: Unavailable) -> Self {
        Self::Failed(cause.into())
    }
}
