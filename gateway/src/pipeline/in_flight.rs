//! A dispatched call, seen from its gateway: its events, its deadline, and its end.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use mcpq_bus::{Admission, Bus, Call, Event, Pending, Position, Refusal, Update};
use mcpq_protocol::{Error, Failure, Id, Json, Outcome, Reason, ServerName};
use mcpq_telemetry::Metrics;
use prometheus::IntGauge;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::bookmark::Bookmark;
use super::observe::{Observation, Observer};
use super::target::Target;
use crate::request::{Client, Principal};
use crate::state::catalog::{Catalog, LinkEditor};
use crate::state::events::{Cancellation, Cancellations};
use crate::state::limits::CallPermit;

/// The worker's own timeout knows more, so it is given this long to arrive.
const DEADLINE_GRACE: Duration = Duration::from_millis(100);
/// How long a timeout waits to learn whether the call had started.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_millis(500);
/// A call that has ended can be read after its deadline, which takes a moment.
const MIN_TIME_TO_RESUME: Duration = Duration::from_secs(1);

/// Puts calls on the bus, and takes up those that any gateway has put there.
pub(crate) struct Dispatcher {
    bus: Bus,
    catalog: Arc<Catalog>,
    cancellations: Arc<Cancellations>,
    observer: Observer,
    in_flight: IntGauge,
    /// Time is up for the calls that are left.
    leaving: CancellationToken,
}

/// Dropping it cancels the call, unless the call belongs to a session: in the handshake era a closed
/// connection is no cancellation, and the client may come back for the answer.
pub(crate) struct InFlightCall {
    /// `None` once the call has ended, or if it needed no worker.
    queued: Option<Box<QueuedCall>>,
    /// The result of a call that needed no worker, or of one whose links are being edited.
    answer: Option<BoxFuture<'static, Json>>,
    /// Set if the call is to be answered with a task, unless it ends sooner.
    pub(crate) task_after: Option<Duration>,
}

pub(crate) enum CallStep {
    /// Any event but the outcome.
    Event(Update),
    /// The outcome, or why the call was never queued.
    End(Result<Outcome, Error>),
    /// The gateway is going away. The call runs on.
    Leaving,
}

struct QueuedCall {
    dispatcher: Arc<Dispatcher>,
    pending: Pending,
    deadline: Instant,
    cancellation: Option<Cancellation>,
    /// The withdrawal, once one has begun. It is kept here so that `next_before` is cancel-safe.
    withdrawal: Option<BoxFuture<'static, Result<Outcome, Error>>>,
    before_withdrawal: Option<BoxFuture<'static, ()>>,
    /// `None` for a call that another gateway took: that gateway counts it.
    accounting: Option<(Observation, CallPermit)>,
    links: Option<Box<LinkEditor>>,
    /// The call ends if this caller's credential is revoked.
    principal: Option<Arc<Principal>>,
    /// Whether the call is left alone when its reader goes.
    is_read_only: bool,
}

impl Dispatcher {
    pub(crate) fn new(
        bus: Bus,
        catalog: Arc<Catalog>,
        metrics: &Metrics,
        cancellations: Arc<Cancellations>,
        observer: Observer,
        leaving: CancellationToken,
    ) -> Self {
        let in_flight = metrics.gauge("calls_in_flight", "Calls that this gateway is waiting on.");
        Self { bus, catalog, cancellations, observer, in_flight, leaving }
    }

    pub(super) fn submit(
        self: &Arc<Self>,
        client: &Client,
        id: &Id,
        mut call: Call,
        admission: Admission,
        target: &Target,
        permit: CallPermit,
    ) -> InFlightCall {
        let mut observation = self.observer.start(client, id, &mut call, target);
        let deadline = observation.began + call.timeout();
        let pending = self.bus.submit(&target.server.name, target.server.terms(), call, admission);
        observation.span.set("mcpq.call.id", || pending.id().to_string());
        let mut queued = self.track(client, &target.server.name, pending, deadline);
        queued.cancellation = self.cancellation(client, id);
        queued.accounting = Some((observation, permit));
        queued.into()
    }

    /// Takes up a call after `position`, as the answer to the request `id`.
    pub(crate) fn resume(
        self: &Arc<Self>,
        client: &Client,
        id: &Id,
        bookmark: &Bookmark,
        position: Position,
    ) -> InFlightCall {
        let deadline = Instant::now() + bookmark.time_left(&self.bus).max(MIN_TIME_TO_RESUME);
        let pending = self.bus.follow(bookmark.ticket.clone(), position);
        let mut queued = self.track(client, bookmark.ticket.server(), pending, deadline);
        queued.cancellation = self.cancellation(client, id);
        queued.into()
    }

    /// Reads a call after `position`, and leaves it running whatever becomes of the reader.
    pub(crate) fn watch(
        self: &Arc<Self>,
        client: &Client,
        bookmark: &Bookmark,
        position: Position,
    ) -> InFlightCall {
        let deadline = Instant::now() + bookmark.time_left(&self.bus);
        let pending = self.bus.follow(bookmark.ticket.clone(), position);
        let mut queued = self.track(client, bookmark.ticket.server(), pending, deadline);
        queued.is_read_only = true;
        // The call may have been made with another credential than its reader's.
        queued.principal = None;
        queued.into()
    }

    fn track(
        self: &Arc<Self>,
        client: &Client,
        server: &ServerName,
        pending: Pending,
        deadline: Instant,
    ) -> Box<QueuedCall> {
        self.in_flight.inc();
        Box::new(QueuedCall {
            dispatcher: self.clone(),
            pending,
            deadline,
            cancellation: None,
            withdrawal: None,
            before_withdrawal: None,
            accounting: None,
            links: LinkEditor::new(&self.catalog, client, server),
            principal: client.principal.clone(),
            is_read_only: false,
        })
    }

    fn cancellation(&self, client: &Client, id: &Id) -> Option<Cancellation> {
        client.caller.session.map(|session| self.cancellations.register(session, id))
    }
}

impl From<Box<QueuedCall>> for InFlightCall {
    fn from(queued: Box<QueuedCall>) -> Self {
        Self { queued: Some(queued), answer: None, task_after: None }
    }
}

impl InFlightCall {
    pub(super) fn answered(result: Json, links: Option<Box<LinkEditor>>) -> Self {
        let answer = match links {
            Some(links) => links.edit(result).boxed(),
            None => std::future::ready(result).boxed(),
        };
        Self { queued: None, answer: Some(answer), task_after: None }
    }

    /// The next step, or `None` if there is none by `until`. Never resolves after the last. Cancel-safe.
    pub(crate) async fn next_before(&mut self, until: Instant) -> Option<CallStep> {
        loop {
            if let Some(answer) = &mut self.answer {
                let result = answer.await;
                self.answer = None;
                return Some(CallStep::End(Ok(Outcome::Result(result))));
            }
            let Some(queued) = &mut self.queued else { return std::future::pending().await };
            let end = match queued.next_before(until).await? {
                CallStep::End(end) => end,
                step => return Some(step),
            };
            let links = self.queued.take().and_then(|queued| queued.finish(&end));
            match (end, links) {
                (Ok(Outcome::Result(result)), Some(links)) if links.may_edit(&result) => {
                    self.answer = Some(links.edit(result).boxed());
                }
                (end, _) => return Some(CallStep::End(end)),
            }
        }
    }

    /// The outcome, for a caller who reads nothing else. Cancel-safe.
    pub(crate) async fn outcome(&mut self) -> Result<Outcome, Error> {
        loop {
            match self.next_before(Instant::now() + Duration::from_secs(3600)).await {
                None | Some(CallStep::Event(_)) => {}
                Some(CallStep::End(end)) => return end,
                Some(CallStep::Leaving) => return Ok(Self::gateway_stopped().into()),
            }
        }
    }

    /// What a caller who cannot resume is told when the gateway goes away.
    pub(crate) fn gateway_stopped() -> Failure {
        Failure::maybe_run(Reason::OutcomeUnknown, "the gateway was stopped before the call ended")
    }

    pub(crate) fn is_queued(&self) -> bool {
        self.queued.as_ref().is_some_and(|queued| queued.pending.is_queued())
    }

    /// Moves the call out, and leaves one that has ended.
    pub(crate) fn take(&mut self) -> Self {
        Self { queued: self.queued.take(), answer: self.answer.take(), task_after: self.task_after }
    }

    /// Waits until the call is queued. `None` if it is refused or has ended. Cancel-safe.
    pub(crate) async fn bookmark(&mut self) -> Option<Bookmark> {
        let queued = self.queued.as_mut()?;
        let Ok(Ok(ticket)) = tokio::time::timeout_at(queued.deadline, queued.pending.ticket()).await else {
            return None;
        };
        let time_left = queued.deadline.saturating_duration_since(Instant::now());
        Some(Bookmark { ticket, deadline: queued.dispatcher.bus.now() + time_left })
    }

    /// Makes the call outlast its request: nothing that becomes of this reader cancels it any more.
    pub(crate) fn detach(&mut self) {
        if let Some(queued) = &mut self.queued {
            queued.cancellation = None;
            queued.links = None;
            queued.is_read_only = true;
        }
    }

    /// Has `step` done before the call is withdrawn, since a withdrawn call leaves no outcome in its log.
    pub(crate) fn before_withdrawal(&mut self, step: impl Future<Output = ()> + Send + 'static) {
        if let Some(queued) = &mut self.queued {
            queued.before_withdrawal = Some(step.boxed());
        }
    }

    /// Lets the call run on without this caller. It is still counted when it ends.
    pub(crate) fn leave_running(mut self) {
        self.detach();
        if let Some(queued) = self.queued.take() {
            tokio::spawn(queued.await_end());
        }
    }
}

impl Drop for InFlightCall {
    fn drop(&mut self) {
        let Some(mut queued) = self.queued.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if queued.is_read_only {
            return;
        }
        if queued.cancellation.is_none() && queued.withdrawal.is_none() {
            queued.withdraw(None);
        }
        runtime.spawn(queued.await_end());
    }
}

impl QueuedCall {
    async fn next_before(&mut self, until: Instant) -> Option<CallStep> {
        let deadline = self.deadline + DEADLINE_GRACE;
        loop {
            if let Some(withdrawal) = &mut self.withdrawal {
                return tokio::time::timeout_at(until, withdrawal).await.ok().map(CallStep::End);
            }
            let cancelled = OptionFuture::from(self.cancellation.as_ref().map(Cancellation::requested));
            let revoked =
                OptionFuture::from(self.principal.as_ref().map(|it| it.standing.revoked.cancelled()));
            tokio::select! {
                biased;
                Some(()) = cancelled => self.withdraw(None),
                update = self.pending.next() => return Some(step_of(update)),
                Some(()) = revoked => {
                    self.withdraw(Some(Failure::not_run(Reason::Denied, "the caller's credential has been removed")));
                }
                () = tokio::time::sleep_until(until.min(deadline)) => {
                    if until < deadline {
                        return None;
                    }
                    let message = "the call did not end before its deadline";
                    self.withdraw(Some(Failure::not_run(Reason::Timeout, message)));
                }
                () = self.dispatcher.leaving.cancelled() => return Some(CallStep::Leaving),
            }
        }
    }

    /// Begins to take the call out of its queue, for a failure or because the caller asked.
    fn withdraw(&mut self, failure: Option<Failure>) {
        let outcome = failure.clone().map_or(Outcome::Cancelled, Outcome::Failed);
        // A task of its own, so that it is seen through even when nobody waits for it.
        let (first, cancel) =
            (OptionFuture::from(self.before_withdrawal.take()), self.pending.cancel(outcome));
        let task = tokio::spawn(async move {
            first.await;
            cancel.await
        });
        let end = async move {
            let may_have_run = match tokio::time::timeout(WITHDRAWAL_TIMEOUT, task).await {
                Ok(Ok(withdrawn)) => withdrawn.map_err(refusal_error)?,
                Ok(Err(_)) | Err(_) => true,
            };
            Ok(failure.map_or(Outcome::Cancelled, |failure| Failure { may_have_run, ..failure }.into()))
        };
        self.withdrawal = Some(end.boxed());
    }

    /// Waits for the end of a call that nobody reads, so that it is counted.
    async fn await_end(mut self: Box<Self>) {
        loop {
            match self.next_before(self.deadline + 2 * WITHDRAWAL_TIMEOUT).await {
                Some(CallStep::Event(_)) => {}
                Some(CallStep::End(end)) => {
                    self.finish(&end);
                    return;
                }
                Some(CallStep::Leaving) | None => return,
            }
        }
    }

    /// Counts the call, and gives what is to edit its result.
    fn finish(mut self: Box<Self>, end: &Result<Outcome, Error>) -> Option<Box<LinkEditor>> {
        if let Some((observation, _permit)) = self.accounting.take() {
            self.dispatcher.observer.finish(observation, self.pending.id(), end);
        }
        self.links.take()
    }
}

impl Drop for QueuedCall {
    fn drop(&mut self) {
        self.dispatcher.in_flight.dec();
    }
}

fn step_of(update: Result<Update, Refusal>) -> CallStep {
    match update {
        Ok(Update { event: Event::Outcome(outcome), .. }) => CallStep::End(Ok(outcome)),
        Ok(update) => CallStep::Event(update),
        Err(refusal) => CallStep::End(Err(refusal_error(refusal))),
    }
}

pub(super) fn refusal_error(refusal: Refusal) -> Error {
    match refusal {
        Refusal::NoSession => Error::no_session(),
        Refusal::Failed(failure) => failure.into(),
    }
}
