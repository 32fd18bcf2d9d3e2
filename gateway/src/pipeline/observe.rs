//! What a gateway notes of a call that it dispatches: its span, its counts and its log line.

use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::audit::Entry;
use mcpq_bus::{Call, CallId};
use mcpq_protocol::{Error, Id, Outcome};
use mcpq_telemetry::{Span, SpanKind, Tracer};
use tokio::time::Instant;

use super::target::Target;
use crate::request::{Client, Principal};
use crate::state::activity::{Activity, EndedCall};
use crate::state::metrics::ToolMetrics;
use crate::state::refusals::Refusals;

pub(crate) struct Observer {
    pub(crate) tracer: Tracer,
    pub(crate) activity: Arc<Activity>,
    pub(crate) refusals: Arc<Refusals>,
}

/// What is kept from a call's start, to be noted at its end.
pub(super) struct Observation {
    pub(super) began: Instant,
    pub(super) span: Span,
    tool_metrics: Arc<ToolMetrics>,
    trace_id: Option<String>,
    /// For a refusal. A call that is queued is recorded by whoever ends it.
    audit: Option<Box<Entry>>,
    principal: Option<Arc<Principal>>,
}

impl Observer {
    /// Makes the call a child of the new span.
    pub(super) fn start(&self, client: &Client, id: &Id, call: &mut Call, target: &Target) -> Observation {
        // The name of a tool that is not listed is a caller's text, and must not name a span.
        let subject = call.subject.as_deref().filter(|_| target.entry.is_some() || !target.is_tool());
        let name = || Span::name_of_request(&call.method, subject);
        let mut span = self.tracer.span(name, SpanKind::Server, Duration::ZERO, &mut call.trace);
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
        if let Some(entry) = &mut call.audit {
            entry.record.trace_id.clone_from(&trace_id);
        }
        Observation {
            began: Instant::now(),
            span,
            tool_metrics: target.tool_metrics(),
            trace_id,
            audit: call.audit.clone(),
            principal: client.principal.clone(),
        }
    }

    pub(super) fn finish(&self, observation: Observation, call: CallId, end: &Result<Outcome, Error>) {
        let Observation { began, span, tool_metrics, trace_id, audit, principal } = observation;
        let took = began.elapsed();
        let outcome = end.as_ref().map_or_else(Error::label, Outcome::label);
        match end {
            Ok(_) => self.activity.note(EndedCall {
                began,
                took,
                tool_metrics: tool_metrics.clone(),
                outcome,
                principal,
            }),
            Err(refusal) => self.refusals.record_entry(audit, refusal),
        }
        span.end(outcome, || end.as_ref().map_or_else(|error| Some(error.code()), Outcome::code));
        let (server, tool) = (&tool_metrics.server, tool_metrics.tool.as_str());
        let took_ms = took.as_secs_f64() * 1e3;
        if let Ok(Outcome::Failed(failure)) = end {
            let may_have_run = failure.may_have_run;
            tracing::warn!(%call, trace_id, %server, tool, outcome, may_have_run, took_ms, "call failed");
        } else {
            tracing::debug!(%call, trace_id, %server, tool, outcome, took_ms, "call ended");
        }
    }
}
