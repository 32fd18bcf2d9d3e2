//! What a gateway notes of a call that it dispatches: its span, its counts and its log line.

use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Call, CallId, audit};
use mcpq_protocol::{Error, Id, Outcome};
use mcpq_telemetry::{Span, SpanKind};
use tokio::time::Instant;

use super::Target;
use super::limit::Seat;
use crate::access::Principal;
use crate::activity::Ended;
use crate::client::Client;
use crate::gateway::Core;
use crate::metrics::Tally;

pub(super) struct Account {
    pub(super) began: Instant,
    pub(super) span: Span,
    tally: Arc<Tally>,
    trace_id: Option<String>,
    /// For a refusal. A call that is queued is recorded by whoever ends it.
    audit: Option<Box<audit::Entry>>,
    principal: Option<Arc<Principal>>,
    _seat: Seat,
}

impl Account {
    /// Makes the call a child of the new span.
    pub(super) fn open(
        core: &Core,
        client: &Client,
        id: &Id,
        call: &mut Call,
        target: &Target,
        seat: Seat,
    ) -> Self {
        let subject = call.subject.as_deref().filter(|_| target.entry.is_some() || !target.is_tool());
        let name = || Span::name_of_request(&call.method, subject);
        let mut span = core.tracer.span(name, SpanKind::Server, Duration::ZERO, &mut call.trace);
        span.describe_request(&call.method, call.subject.as_deref(), call.caller.revision);
        span.set("jsonrpc.request.id", || id.as_string().unwrap_or_else(|| id.as_str().into()));
        span.set("client.address", || client.address.to_string());
        span.set("network.transport", || "tcp");
        span.set("network.protocol.name", || "http");
        span.set("mcpq.server", || target.server.name.to_string());
        if let Some(session) = client.caller.session {
            span.set("mcp.session.id", || session.0.to_string());
        }
        let trace_id = call.trace.as_ref().map(|trace| trace.trace_id().to_owned());
        call.audit.iter_mut().for_each(|entry| entry.record.trace_id.clone_from(&trace_id));
        Self {
            began: Instant::now(),
            span,
            tally: target.tally(),
            trace_id,
            audit: call.audit.clone(),
            principal: client.principal.clone(),
            _seat: seat,
        }
    }

    pub(super) fn close(self, core: &Core, call: CallId, end: &Result<Outcome, Error>) {
        let Self { began, span, tally, trace_id, audit, principal, .. } = self;
        let (took, outcome) = (began.elapsed(), end.as_ref().map_or_else(Error::label, Outcome::label));
        match end {
            Ok(_) => core.activity.note(Ended { began, took, tally: tally.clone(), outcome, principal }),
            Err(refusal) => core.refused_as(audit, refusal),
        }
        span.end(outcome, || end.as_ref().map_or_else(|error| Some(error.code()), Outcome::code));
        let ((server, tool), took_ms) = (tally.labels(), took.as_secs_f64() * 1e3);
        match end {
            Ok(Outcome::Failed(failure)) => {
                let may_have_run = failure.may_have_run;
                tracing::warn!(%call, trace_id, %server, tool, outcome, may_have_run, took_ms, "call failed");
            }
            _ => tracing::debug!(%call, trace_id, %server, tool, outcome, took_ms, "call ended"),
        }
    }
}
