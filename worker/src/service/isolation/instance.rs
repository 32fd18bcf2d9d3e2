//! One isolated instance, and a call's use of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use mcpq_bus::{Caller, Owner, Token};
use mcpq_config::Isolation;
use mcpq_protocol::{Failure, Reason};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::outbound::{ErrorKind, SourceError};
use crate::sources::Instance;

/// Whom an instance is for. It is digested into a key on the bus, so its fields keep their names.
#[derive(Clone, Debug, PartialEq, Eq, Hash, serde::Serialize)]
pub(super) struct Tenant {
    /// Without an owner the instance keeps no state that matters, so any worker may start its own.
    pub(super) owner: Option<Owner>,
    credential: Option<Token>,
}

impl Tenant {
    /// `None` for a caller whom nothing identifies, whose every call gets an instance of its own.
    pub(super) fn of(caller: &Caller, isolation: Isolation) -> Option<Self> {
        let owner = match (isolation, caller.session, &caller.principal) {
            (Isolation::Shared, ..) => None,
            (Isolation::Session, Some(session), _) => Some(Owner::Session(session)),
            (Isolation::Session, None, None) => return None,
            (_, _, principal) => Some(Owner::Principal(principal.clone())),
        };
        Some(Self { owner, credential: caller.credential() })
    }

    pub(super) fn has_home(&self) -> bool {
        self.owner.is_some()
    }
}

/// An instance, from before it starts until it has ended.
pub(super) struct IsolatedInstance {
    /// `None` for one that serves a single call.
    pub(super) tenant: Option<Tenant>,
    /// `None` while it starts.
    pub(super) state: watch::Sender<Option<Result<Arc<dyn Instance>, SourceError>>>,
    pub(super) ended: CancellationToken,
    usage: Mutex<Usage>,
    /// The caller has been told of the end, or has asked for it.
    end_is_known: AtomicBool,
}

struct Usage {
    calls: usize,
    last_used: Instant,
}

/// Keeps an instance from going idle while a call is on it.
pub(crate) struct InstanceGuard(Arc<IsolatedInstance>);

impl IsolatedInstance {
    pub(super) fn new(tenant: Option<Tenant>, ended: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            tenant,
            state: watch::Sender::new(None),
            ended,
            usage: Mutex::new(Usage { calls: 0, last_used: Instant::now() }),
            end_is_known: AtomicBool::new(false),
        })
    }

    pub(super) fn enter(self: &Arc<Self>) -> InstanceGuard {
        self.usage.lock().calls += 1;
        InstanceGuard(self.clone())
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.usage.lock().calls > 0
    }

    pub(super) fn has_been_idle_for(&self, time: Duration) -> bool {
        let usage = self.usage.lock();
        usage.calls == 0 && usage.last_used.elapsed() >= time
    }

    pub(super) fn end_is_known(&self) -> bool {
        self.end_is_known.load(Ordering::Acquire)
    }

    /// Spares the caller a `state_lost` for this instance.
    pub(super) fn mark_end_as_known(&self) {
        self.end_is_known.store(true, Ordering::Release);
    }
}

impl InstanceGuard {
    /// The tenant of an instance that has ended, and had no state to lose.
    pub(super) fn replaceable(&self) -> Option<&Tenant> {
        self.0.tenant.as_ref().filter(|tenant| !tenant.has_home() && self.0.ended.is_cancelled())
    }

    /// The instance, once it has started.
    pub(super) async fn started(&self) -> Result<Arc<dyn Instance>, SourceError> {
        let mut state = self.0.state.subscribe();
        let started = state.wait_for(Option::is_some).await.ok().and_then(|started| started.clone());
        started.unwrap_or_else(|| Err(instance_ended()))
    }

    /// After a failed attempt: the failure to report, if the instance and its state are gone.
    pub(crate) fn lost_state(&self, may_have_run: bool) -> Option<Failure> {
        let had_state = self.0.tenant.as_ref().is_none_or(Tenant::has_home);
        let has_ended = match self.0.state.borrow().clone()? {
            Ok(instance) => instance.ended().now_or_never().is_some(),
            Err(error) => error.kind == ErrorKind::Unsent,
        };
        if !(had_state && has_ended) {
            return None;
        }
        self.0.mark_end_as_known();
        Some(Failure { may_have_run, ..state_lost() })
    }
}

impl Drop for InstanceGuard {
    fn drop(&mut self) {
        let mut usage = self.0.usage.lock();
        usage.calls -= 1;
        usage.last_used = Instant::now();
        if self.0.tenant.is_none() {
            self.0.ended.cancel();
        }
    }
}

pub(super) fn instance_ended() -> SourceError {
    SourceError::new(ErrorKind::Unsent, "the isolated instance has ended")
}

pub(super) fn state_lost() -> Failure {
    Failure::not_run(
        Reason::StateLost,
        "the server's state for this caller was lost; the next call starts afresh",
    )
}
