//! A dispatched call, seen from its gateway: its events, its deadline, and its end.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use mcpq_bus::{Admission, Call, Event, Pending, Position, Refusal, Ticket, Update};
use mcpq_protocol::{Error, Failure, Id, Json, Outcome, Reason};
use mcpq_telemetry::{Span, SpanKind};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Target;
use super::limit::Seat;
use crate::activity::Ended;
use crate::client::Client;
use crate::gateway::Core;
use crate::hub::Cancellation;
use crate::metrics::Tally;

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

/// All that another gateway needs to take a call up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    pub(crate) ticket: Ticket,
    deadline: SystemTime,
}

struct State {
    core: Arc<Core>,
    pending: Pending,
    deadline: Instant,
    cancellation: Option<Cancellation>,
    /// The withdrawal, once one has begun. It is kept here so that `next` is cancel-safe.
    stopping: Option<BoxFuture<'static, Result<Outcome, Error>>>,
    /// Absent where another gateway took the call, and counts it.
    record: Option<Record>,
    observing: bool,
}

struct Record {
    began: Instant,
    tally: Arc<Tally>,
    span: Span,
    trace_id: Option<String>,
    /// For a refusal. A call that is queued is recorded by whoever ends it.
    audit: Option<Box<mcpq_bus::audit::Entry>>,
    principal: Option<Arc<crate::access::Principal>>,
    _seat: Seat,
}

impl Bookmark {
    pub(crate) async fn cancel(&self, bus: &mcpq_bus::Bus) {
        let _ = bus.follow(self.ticket.clone(), Position::default()).cancel(Outcome::Cancelled).await;
    }

    pub(crate) fn is_overdue(&self, by: Duration) -> bool {
        SystemTime::now() > self.deadline + by
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.deadline.duration_since(SystemTime::now()).unwrap_or_default()
    }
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
        let (began, server) = (Instant::now(), &target.server);
        let subject = call.subject.as_deref().filter(|_| target.entry.is_some() || !target.is_tool());
        let mut span = core.tracer.span(
            || Span::name_of_request(&call.method, subject),
            SpanKind::Server,
            Duration::ZERO,
            &mut call.trace,
        );
        span.describe_request(&call.method, call.subject.as_deref(), call.caller.revision);
        span.set("jsonrpc.request.id", || id.as_string().unwrap_or_else(|| id.as_str().into()));
        span.set("client.address", || client.address.to_string());
        span.set("network.transport", || "tcp");
        span.set("network.protocol.name", || "http");
        span.set("mcpq.server", || server.name.to_string());
        if let Some(session) = client.caller.session {
            span.set("mcp.session.id", || session.0.to_string());
        }
        let trace_id = call.trace.as_ref().map(|trace| trace.trace_id().to_owned());
        call.audit.iter_mut().for_each(|entry| entry.record.trace_id.clone_from(&trace_id));
        let (deadline, audit) = (began + call.timeout(), call.audit.clone());
        let pending = core.bus.submit(&server.name, server.terms(), call, admission);
        span.set("mcpq.call.id", || pending.id().to_string());
        let record = Record {
            began,
            tally: target.tally(),
            span,
            trace_id,
            audit,
            principal: client.principal.clone(),
            _seat: seat,
        };
        Self::new(core, client, id, pending, deadline, Some(record))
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
            record: None,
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
        record: Option<Record>,
    ) -> Self {
        core.metrics.in_flight.inc();
        let cancellation = client.caller.session.map(|session| Cancellation::new(core, session, id));
        let state = Some(Box::new(State {
            core: core.clone(),
            pending,
            deadline,
            cancellation,
            stopping: None,
            record,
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
        let Some(Record { began, tally, span, trace_id, audit, principal, .. }) = self.record.take() else {
            return;
        };
        let (took, outcome) = (began.elapsed(), end.as_ref().map_or_else(Error::label, Outcome::label));
        match end {
            Ok(_) => self.core.activity.note(Ended { began, took, tally: tally.clone(), outcome, principal }),
            Err(refusal) => self.core.refused_as(audit, refusal),
        }
        span.end(outcome, || end.as_ref().map_or_else(|error| Some(error.code()), Outcome::code));
        let (call, (server, tool)) = (self.pending.id(), tally.labels());
        match end {
            Ok(Outcome::Failed(failure)) => {
                tracing::warn!(%call, trace_id, %server, tool, outcome, may_have_run = failure.may_have_run, took_ms = took.as_secs_f64() * 1e3, "call failed");
            }
            _ => {
                tracing::debug!(%call, trace_id, %server, tool, outcome, took_ms = took.as_secs_f64() * 1e3, "call ended")
            }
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
