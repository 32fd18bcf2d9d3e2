//! What a channel remembers of its requests, its server's questions and its callers.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::AtomicBool;

use mcpq_bus::{Caller, Handle, SessionId, Token};
use mcpq_protocol::{Abilities, Json, Outcome};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, oneshot, watch};
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::outbound::SourceError;

/// What is in flight on a channel, in either direction.
#[derive(Default)]
pub(super) struct State {
    pub(super) pending: foldhash::HashMap<u64, PendingRequest>,
    pub(super) abandoned: Vec<AbandonedCall>,
    /// The server's questions that a caller is being asked, by the server's ids. Cancelling withdraws one.
    pub(super) questions: HashMap<String, CancellationToken>,
    /// The calls that are tasks of 2025-11-25, whose progress goes on after their request: each with its
    /// caller's token, by that request's id.
    pub(super) tasks: HashMap<u64, (Handle, Json)>,
    /// The ids of the latest URL elicitations, each with the session that was given it.
    pub(super) elicitations: VecDeque<(Token, SessionId)>,
    /// The pending `tasks/result` of each such task, by the server's id for it.
    pub(super) task_requests: HashMap<String, u64>,
    pub(super) served: Served,
    pub(super) last_session: Option<LastSession>,
    /// Whether the server has ever sent a request.
    pub(super) has_been_asked: bool,
}

/// A request that the server has yet to answer.
pub(super) struct PendingRequest {
    pub(super) reply: oneshot::Sender<Result<Outcome, SourceError>>,
    /// `None` for a request of mcpq's own.
    pub(super) call: Option<Handle>,
    /// The caller's own.
    pub(super) progress_token: Option<Json>,
    /// Made on first use, since few requests lead to a question.
    pub(super) end_guard: Option<DropGuard>,
}

impl PendingRequest {
    /// A token that is cancelled when the request ends.
    pub(super) fn end_token(&mut self) -> CancellationToken {
        let guard = self.end_guard.get_or_insert_with(|| CancellationToken::new().drop_guard());
        guard.token().clone()
    }
}

/// A call that was cancelled lately.
pub(super) struct AbandonedCall {
    pub(super) session: Option<SessionId>,
    /// Until then, what the server sends may still be about this call.
    pub(super) until: Instant,
}

/// Whose calls a channel has carried.
#[derive(Default)]
pub(super) enum Served {
    #[default]
    Nobody,
    /// `None` is anonymous.
    One(Option<String>),
    Several,
}

/// The session that has last used an instance, and what it can be asked.
#[derive(Clone, Copy)]
pub(super) struct LastSession {
    pub(super) id: SessionId,
    pub(super) abilities: Abilities,
}

impl State {
    /// `abilities` is what the caller has declared.
    pub(super) fn note_caller(&mut self, caller: &Caller, abilities: Abilities) {
        match &self.served {
            Served::Nobody => self.served = Served::One(caller.principal.clone()),
            Served::One(principal)
                if !is_same_principal(principal.as_deref(), caller.principal.as_deref()) =>
            {
                self.served = Served::Several
            }
            Served::One(_) | Served::Several => {}
        }
        if let Some(id) = caller.session {
            self.last_session = Some(LastSession { id, abilities });
        }
    }
}

/// Where callers are anonymous, one who tries a tool in the console is nobody else.
fn is_same_principal(one: Option<&str>, other: Option<&str>) -> bool {
    one.unwrap_or(Caller::OPERATOR) == other.unwrap_or(Caller::OPERATOR)
}

/// How far a server that serves one caller has got in learning that caller's roots.
#[derive(Default)]
pub(super) struct Roots {
    /// Set once the server has had its chance to ask before the first call.
    pub(super) first: OnceCell<()>,
    /// How many times it has asked, and how many of those are still to be answered.
    pub(super) questions: watch::Sender<(u64, usize)>,
    /// How many times it had asked when it was told of a change, until a call has waited for that.
    pub(super) changed_after: Mutex<Option<u64>>,
    /// It has last asked when nobody could answer.
    pub(super) was_refused: AtomicBool,
}
