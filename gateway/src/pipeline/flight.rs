//! A dispatched call, seen from its gateway: its events, its deadline, and its end.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use mcpq_bus::{Admission, Call, Event, Pending, Position, Refusal, Update};
use mcpq_protocol::{Error, Failure, Id, Json, Outcome, Reason};
use tokio::time::Instant;

use super::account::Account;
use super::limit::Seat;
use super::{Bookmark, Target};
use crate::client::Client;
use crate::gateway::Core;
use crate::hub::Cancellation;

/// The worker's own timeout knows more, so it is given this long to arrive.
const DEADLINE_GRACE: Duration = Duration::from_millis(100);
/// How long a timeout waits to learn whether the call had started.
const WITHDRAWAL_PATIENCE: Duration = Duration::from_millis(500);

/// Dropping it cancels the call, unless the call belongs to a session: in the handshake era a closed
/// connection is no cancellation, and the client may come back for the answer.
pub(crate) struct Flight {
    state: Option<Box<State>>,
    /// The result of a call that needed no worker.
    answer: Option<Json>,
    /// Set if the call is to be answered with a task, unless it ends sooner.
    pub(crate) task_after: Option<Duration>,
}

pub(crate) enum Step {
    /// Any event but the outcome.
    Event(Update),
    /// The outcome, or why the call was never queued.
    End(Result<Outcome, Error>),
    /// The gateway is going away. The call runs on.
    Leaving,
}

struct State {
    core: Arc<Core>,
    pending: Pending,
    deadline: Instant,
    cancellation: Option<Cancellation>,
    /// The withdrawal, once one has begun. It is kept here so that `next` is cancel-safe.
    stopping: Option<BoxFuture<'static, Result<Outcome, Error>>>,
    /// Absent where another gateway took the call, and counts it.
    account: Option<Account>,
    observing: bool,
}

impl Flight {
    pub(super) fn launch(
        core: &Arc<Core>,
        client: &Client,
        id: &Id,
        mut call: Call,
        admission: Admission,
        target: &Target,
        seat: Seat,
    ) -> Self {
        let mut account = Account::open(core, client, id, &mut call, target, seat);
        let (server, deadline) = (&target.server, account.began + call.timeout());
        let pending = core.bus.submit(&server.name, server.terms(), call, admission);
        account.span.set("mcpq.call.id", || pending.id().to_string());
        Self::new(core, client, id, pending, deadline, Some(account))
    }

    pub(super) fn answered(result: Json) -> Self {
        Self { state: None, answer: Some(result), task_after: None }
    }

    pub(super) fn becoming_task_after(mut self, delay: Option<Duration>) -> Self {
        self.task_after = delay;
        self
    }

    /// Takes up a call after `position`.
    pub(crate) fn resume(
        core: &Arc<Core>,
        client: &Client,
        id: &Id,
        bookmark: &Bookmark,
        position: Position,
    ) -> Self {
        // A call that has ended can be read after its deadline, which takes a moment.
        let deadline = Instant::now() + bookmark.time_left().max(Duration::from_secs(1));
        Self::new(core, client, id, core.bus.follow(bookmark.ticket.clone(), position), deadline, None)
    }

    /// Reads a call after `position`, and leaves it running whatever becomes of the reader.
    pub(crate) fn observe(core: &Arc<Core>, bookmark: &Bookmark, position: Position) -> Self {
        let (pending, deadline) =
            (core.bus.follow(bookmark.ticket.clone(), position), Instant::now() + bookmark.time_left());
        core.metrics.in_flight.inc();
        let state = State {
            core: core.clone(),
            pending,
            deadline,
            cancellation: None,
            stopping: None,
            account: None,
            observing: true,
        };
        Self { state: Some(state.into()), answer: None, task_after: None }
    }

    fn new(
        core: &Arc<Core>,
        client: &Client,
        id: &Id,
        pending: Pending,
        deadline: Instant,
        account: Option<Account>,
    ) -> Self {
        core.metrics.in_flight.inc();
        let cancellation = client.caller.session.map(|session| Cancellation::new(core, session, id));
        let state = Some(Box::new(State {
            core: core.clone(),
            pending,
            deadline,
            cancellation,
            stopping: None,
            account,
            observing: false,
        }));
        Self { state, answer: None, task_after: None }
    }

    /// The next step, or `None` if there is none by `until`. Never resolves after the last. Cancel-safe.
    pub(crate) async fn next_before(&mut self, until: Instant) -> Option<Step> {
        if let Some(result) = self.answer.take() {
            return Some(Step::End(Ok(Outcome::Result(result))));
        }
        let Some(state) = &mut self.state else { return std::future::pending().await };
        let step = state.next_before(until).await?;
        if let Step::End(end) = &step {
            self.state.take().into_iter().for_each(|state| state.close(end));
        }
        Some(step)
    }

    /// The next step. Cancel-safe.
    pub(crate) async fn next(&mut self) -> Step {
        loop {
            if let Some(step) = self.next_before(Instant::now() + Duration::from_secs(3600)).await {
                return step;
            }
        }
    }

    /// The outcome, for a caller who reads nothing else.
    pub(crate) async fn outcome(&mut self) -> Result<Outcome, Error> {
        loop {
            match self.next().await {
                Step::Event(_) => {}
                Step::End(end) => return end,
                Step::Leaving => return Ok(Self::left().into()),
            }
        }
    }

    /// What a caller who cannot resume is told when the gateway goes away.
    pub(crate) fn left() -> Failure {
        Failure::maybe_run(Reason::OutcomeUnknown, "the gateway was stopped before the call ended")
    }

    pub(crate) fn is_queued(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.pending.is_queued())
    }

    /// Moves the call out, and leaves a flight that has ended.
    pub(crate) fn take(&mut self) -> Self {
        Self { state: self.state.take(), answer: self.answer.take(), task_after: self.task_after }
    }

    /// Waits until the call is queued. `None` if it is refused or has ended. Cancel-safe.
    pub(crate) async fn bookmark(&mut self) -> Option<Bookmark> {
        let state = self.state.as_mut()?;
        let ticket = tokio::time::timeout_at(state.deadline, state.pending.ticket()).await.ok()?.ok()?;
        Some(Bookmark {
            ticket,
            deadline: SystemTime::now() + state.deadline.saturating_duration_since(Instant::now()),
        })
    }

    /// Lets the call run on without this caller. It is still counted when it ends.
    pub(crate) fn leave_running(mut self) {
        if let Some(mut state) = self.state.take() {
            state.cancellation = None;
            tokio::spawn(state.see_out());
        }
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        if let (Some(mut state), Ok(runtime)) =
            (self.state.take().filter(|state| !state.observing), tokio::runtime::Handle::try_current())
        {
            if state.cancellation.is_none() && state.stopping.is_none() {
                state.stop(None);
            }
            runtime.spawn(state.see_out());
        }
    }
}

impl State {
    async fn next_before(&mut self, until: Instant) -> Option<Step> {
        let deadline = self.deadline + DEADLINE_GRACE;
        loop {
            if let Some(stopping) = &mut self.stopping {
                return tokio::time::timeout_at(until, stopping).await.ok().map(Step::End);
            }
            let cancelled = self.cancellation.as_ref().map(|it| &it.requested);
            tokio::select! {
                biased;
                Some(()) = futures_util::future::OptionFuture::from(cancelled.map(|it| it.notified())) => self.stop(None),
                update = self.pending.next() => return Some(match update {
                    Ok(Update { event: Event::Outcome(outcome), .. }) => Step::End(Ok(outcome)),
                    Ok(update) => Step::Event(update),
                    Err(refusal) => Step::End(Err(refused(refusal))),
                }),
                () = tokio::time::sleep_until(until.min(deadline)) => match until < deadline {
                    true => return None,
                    false => self.stop(Some(Failure::not_run(Reason::Timeout, "the call did not end before its deadline"))),
                },
                () = self.core.phases.leaving.cancelled() => return Some(Step::Leaving),
            }
        }
    }

    /// Begins to withdraw the call, for a failure or because the caller asked.
    fn stop(&mut self, failure: Option<Failure>) {
        // A task of its own, so that it is seen through even when nobody waits for it.
        let withdrawal =
            tokio::spawn(self.pending.cancel(failure.clone().map_or(Outcome::Cancelled, Outcome::Failed)));
        let outcome = async move {
            let withdrawn =
                tokio::time::timeout(WITHDRAWAL_PATIENCE, withdrawal).await.ok().and_then(Result::ok);
            let may_have_run = withdrawn.unwrap_or(Ok(true)).map_err(refused)?;
            Ok(failure.map_or(Outcome::Cancelled, |failure| Failure { may_have_run, ..failure }.into()))
        };
        self.stopping = Some(outcome.boxed());
    }

    async fn see_out(mut self: Box<Self>) {
        loop {
            match self.next_before(self.deadline + 2 * WITHDRAWAL_PATIENCE).await {
                Some(Step::Event(_)) => {}
                Some(Step::End(end)) => return self.close(&end),
                Some(Step::Leaving) | None => return,
            }
        }
    }

    fn close(mut self: Box<Self>, end: &Result<Outcome, Error>) {
        if let Some(account) = self.account.take() {
            account.close(&self.core, self.pending.id(), end);
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.core.metrics.in_flight.dec();
    }
}

pub(super) fn refused(refusal: Refusal) -> Error {
    match refusal {
        Refusal::NoSession => Error::no_session(),
        Refusal::Failed(failure) => failure.into(),
    }
}
