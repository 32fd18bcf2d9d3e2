//! The checks that need shared state, and so ride along with the enqueue.

use std::time::Duration;

use mcpq_protocol::{Failure, Reason};

use crate::error::Unavailable;
use crate::stored::{KeyedCall, SessionId};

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
    #[error("an earlier call has this idempotency key")]
    KeyTaken(Box<KeyedCall>),
    #[error(transparent)]
    Failed(#[from] Failure),
}

impl Refusal {
    pub(crate) fn queue_full() -> Self {
        Failure::not_run(Reason::Overloaded, "too many calls are waiting for this server").into()
    }

    pub(crate) fn too_late() -> Self {
        let message = "at the server's recent pace, the call would not start before its deadline";
        Failure::not_run(Reason::Overloaded, message).into()
    }
}

/// The calls that wait in a queue, as a new call finds them. `line.lua` has the same rules.
pub(crate) struct Line {
    /// Those for which there is no free slot.
    pub(crate) waiting: usize,
    /// How many of them are of the new call's party.
    pub(crate) own: usize,
    pub(crate) other_parties: usize,
    pub(crate) slots: usize,
    /// For how long a call has lately held a slot.
    pub(crate) pace: Duration,
    pub(crate) is_short_of_memory: bool,
}

impl Line {
    pub(crate) fn admit(&self, max_waiting: usize, timeout: Duration) -> Result<(), Refusal> {
        let Self { waiting, own, slots, .. } = *self;
        // One party can fill the queue, so beyond it lies a reserve for those who have few calls there.
        let reserve_left = (max_waiting + max_waiting.div_ceil(4).max(4)).saturating_sub(waiting);
        let is_full = waiting >= max_waiting && (own >= reserve_left || 2 * own >= max_waiting);
        if is_full || (self.is_short_of_memory && own > 0) {
            return Err(Refusal::queue_full());
        }

        let ahead = waiting.min(own + (own + 1) * self.other_parties);
        if slots > 0 && ahead >= slots && self.pace.mul_f64((ahead + 1) as f64 / slots as f64) >= timeout {
            return Err(Refusal::too_late());
        }
        Ok(())
    }
}

impl From<Unavailable> for Refusal {
    fn from(cause: Unavailable) -> Self {
        Self::Failed(cause.into())
    }
}
