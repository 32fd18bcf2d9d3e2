//! One call on a worker, from delivery to outcome.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mcpq_bus::{Delivery, Handle};
use mcpq_config::{Isolation, Source};
use mcpq_protocol::{Failure, Json, Outcome, Reason, TraceContext, adapt, method};
use mcpq_telemetry::{Span, SpanKind};
use tokio::time::Instant;

use super::isolation::Tenancy;
use super::{Service, approval, cache, supervise};
use crate::instance::{Broken, Stage, Trace};

const FIRST_RETRY: Duration = Duration::from_millis(100);

/// Why a call stopped running here.
enum End {
    Outcome(Outcome),
    Deadline,
    Evicted,
}

impl Service {
    pub(super) async fn serve(self: Arc<Self>, delivery: Delivery) {
        let (delivery, mut tenancy) = match self.server().isolation {
            Isolation::Shared if !self.needs_own_session(delivery.handle()) => (delivery, None),
            // Boxed, so that it does not enlarge every call's task.
            _ => match Box::pin(self.place(delivery)).await {
                Some((delivery, tenancy)) => (delivery, Some(tenancy)),
                None => return,
            },
        };
        let call = delivery.handle();
        let (began, mut trace) = (Instant::now(), call.call().trace.clone());
        let mut span = self.observe_start(call, &mut trace);
        let trace = Trace { context: trace, ..Trace::default() };
        // Whether any attempt, on any worker, may have reached the tool.
        let started = AtomicBool::new(call.attempt() > 1);

        let end = tokio::select! {
            // In this order: a call that was cancelled, or has expired, never starts.
            biased;
            () = call.cancelled() => End::Outcome(Outcome::Cancelled),
            () = std::future::ready(()), if call.deadline() <= began => End::Deadline,
            outcome = self.perform(call, tenancy.as_mut(), &trace, &started) => End::Outcome(outcome),
            () = tokio::time::sleep_until(call.deadline()) => End::Deadline,
            () = self.evicting.cancelled() => End::Evicted,
        };
        let may_have_run = started.load(Ordering::Relaxed);
        let outcome = match end {
            End::Outcome(outcome) => outcome,
            End::Deadline => {
                // A call that spent most of its time in the queue says nothing about the server.
                if may_have_run && began.elapsed() > call.call().timeout() / 2 {
                    self.record(false);
                }
                let message = format!("the call did not end within {:?}", call.call().timeout());
                Failure { may_have_run, ..Failure::not_run(Reason::Timeout, message) }.into()
            }
            End::Evicted if !may_have_run => return delivery.release(),
            End::Evicted if call.call().retry_safe => return delivery.retry_elsewhere(),
            End::Evicted => {
                Failure::maybe_run(Reason::OutcomeUnknown, "the worker was stopped while it ran the call")
                    .into()
            }
        };
        self.metrics.run.observe(began.elapsed().as_secs_f64());
        if self.tracer.is_on() {
            if let id @ 1.. = trace.request_id.into_inner() {
                span.set("jsonrpc.request.id", || id.to_string());
            }
            span.end(outcome.label(), || outcome.code());
        }
        delivery.finish(outcome);
    }

    fn observe_start(&self, handle: &Handle, trace: &mut Option<TraceContext>) -> Span {
        let call = handle.call();
        self.metrics.queue_wait.observe(handle.waited().as_secs_f64());
        if handle.attempt() > 1 {
            self.metrics.retries.inc();
        }
        let mut queued =
            self.tracer.span(|| format!("queue {}", self.name()), SpanKind::Consumer, handle.waited(), trace);
        queued.set("messaging.destination.name", || self.name().to_string());
        queued.set("mcpq.attempt", || i64::from(handle.attempt()));
        let name = || Span::name_of_request(&call.method, call.subject.as_deref());
        let mut span = self.tracer.span(name, SpanKind::Client, Duration::ZERO, trace);
        span.describe_request(&call.method, call.subject.as_deref(), call.caller.revision);
        span.set("mcpq.server", || self.name().to_string());
        match self.server().source {
            Source::Stdio(_) => span.set("network.transport", || "pipe"),
            Source::Remote(_) => span.set("network.transport", || "tcp"),
            _ => {}
        }
        span.set("mcpq.call.id", || handle.id().to_string());
        span
    }

    /// The stages that the gateway has left to the worker, and then the call itself.
    async fn perform(
        self: &Arc<Self>,
        handle: &Handle,
        tenancy: Option<&mut Tenancy>,
        trace: &Trace,
        started: &AtomicBool,
    ) -> Outcome {
        if let Some(approval) = &handle.call().approval
            && let Err(refusal) = Box::pin(approval::obtain(&self.bus, self.name(), handle, approval)).await
        {
            return Failure { may_have_run: handle.attempt() > 1, ..refusal }.into();
        }
        match (&handle.call().cache, &self.server().cache) {
            (Some(key), Some(settings)) => {
                Box::pin(cache::through(
                    &self.bus,
                    settings,
                    key,
                    handle,
                    self.attempts(handle, tenancy, trace, started),
                ))
                .await
            }
            _ => self.attempts(handle, tenancy, trace, started).await,
        }
    }

    /// An MCP server keeps state for a session, so each forwarded credential gets one of its own.
    fn needs_own_session(&self, handle: &Handle) -> bool {
        !handle.call().caller.forwarded.is_empty() && matches!(self.server().source, Source::Remote(_))
    }

    /// Tries the call until the source answers, or another try would be unsafe or futile.
    async fn attempts(
        self: &Arc<Self>,
        handle: &Handle,
        mut tenancy: Option<&mut Tenancy>,
        trace: &Trace,
        started: &AtomicBool,
    ) -> Outcome {
        let call = handle.call();
        let _slot = (self.slots.acquire().await, InUse::new(&self.metrics.slots_in_use));
        if !self.breaker.lock().admit(Instant::now()) {
            let refusal =
                Failure::not_run(Reason::Unavailable, "the server keeps failing, and is being given a rest");
            return Failure { may_have_run: started.load(Ordering::Relaxed), ..refusal }.into();
        }
        let mut retries = 0;
        loop {
            let earlier = started.load(Ordering::Relaxed);
            let attempt = async {
                let instance = match &mut tenancy {
                    Some(tenancy) => tenancy.instance(self, &call.caller).await?,
                    None => self.shared_instance().await?,
                };
                started.store(true, Ordering::Relaxed);
                match &*call.method {
                    method::OWN_LISTINGS => Ok(Outcome::Result(Json::of(&supervise::define(
                        self.server(),
                        instance.listings().await?,
                    )))),
                    _ => instance.call(handle, trace).await,
                }
            };
            let broken = match attempt.await {
                Ok(outcome) => {
                    self.record(true);
                    return match outcome {
                        Outcome::Result(result) => {
                            Outcome::Result(adapt::result(result, &call.method, call.caller.revision))
                        }
                        other => other,
                    };
                }
                Err(broken) => broken,
            };
            let may_have_run = earlier || broken.stage == Stage::Sent;
            started.store(may_have_run, Ordering::Relaxed);
            let trace_id = trace.context.as_ref().map(TraceContext::trace_id);
            tracing::warn!(server = %self.name(), call = %handle.id(), trace_id, cause = broken.to_string().as_str(), "a call failed");
            // One caller's bad key says nothing about the server.
            if broken.stage == Stage::Unauthorized && self.recipe.forwards_headers() {
                return Failure {
                    may_have_run,
                    ..Failure::not_run(Reason::Denied, "the server refused the caller's credential")
                }
                .into();
            }
            if let Some(lost) = tenancy.as_ref().and_then(|tenancy| tenancy.lost(may_have_run)) {
                return lost.into();
            }
            if matches!(broken.stage, Stage::Refused | Stage::Unauthorized)
                || (may_have_run && !call.retry_safe)
                || retries == self.server().retries
            {
                self.last_error.lock().get_or_insert_with(|| broken.to_string());
                self.record(false);
                return Broken::failure(may_have_run).into();
            }
            tokio::time::sleep((FIRST_RETRY * (1 << retries)).mul_f64(0.5 + fastrand::f64())).await;
            retries += 1;
            self.metrics.retries.inc();
        }
    }

    fn record(&self, answered: bool) {
        let mut breaker = self.breaker.lock();
        if breaker.record(answered, Instant::now()) {
            tracing::warn!(server = %self.name(), open = breaker.is_open(), "the circuit breaker has switched");
            self.metrics.breaker_open.set(breaker.is_open().into());
            self.state_changed();
        }
    }
}

/// Counts itself in a gauge for as long as it lives.
struct InUse<'a>(&'a prometheus::IntGauge);

impl<'a> InUse<'a> {
    fn new(gauge: &'a prometheus::IntGauge) -> Self {
        gauge.inc();
        Self(gauge)
    }
}

impl Drop for InUse<'_> {
    fn drop(&mut self) {
        self.0.dec();
    }
}
