//! Counts and audits the requests that are turned away before they reach a queue.

use std::sync::Arc;

use axum::response::Response;
use mcpq_bus::audit::{Entry, Record};
use mcpq_protocol::{Error, Id, ListKind, method};
use mcpq_telemetry::Metrics;
use prometheus::IntCounterVec;

use super::audit::{Auditor, clipped, record_of};
use super::catalog::Catalog;
use crate::http::reply;
use crate::request::{Client, ParsedRequest};

const REASONS: [&str; 10] = [
    "malformed",
    "not_found",
    "invalid_params",
    "rate_limited",
    "overloaded",
    "unavailable",
    "too_large",
    "denied",
    "unauthenticated",
    "approval_required",
];

pub(crate) struct Refusals {
    counts: IntCounterVec,
    auditor: Arc<Auditor>,
    catalog: Arc<Catalog>,
}

impl Refusals {
    pub(crate) fn new(metrics: &Metrics, auditor: Arc<Auditor>, catalog: Arc<Catalog>) -> Self {
        let counts = metrics.counters(
            "refusals_total",
            "Requests turned away before they reached a queue.",
            &["reason"],
        );
        // Each series starts at zero, so that its first refusal shows as an increase.
        for reason in REASONS {
            counts.with_label_values(&[reason]);
        }
        Self { counts, auditor, catalog }
    }

    /// Records a request that is turned away as a whole, and gives its response.
    pub(crate) fn respond(&self, client: &Client, id: Option<&Id>, error: &Error) -> Response {
        self.record(client, None, error);
        reply::refusal(id, error)
    }

    pub(crate) fn record(&self, client: &Client, request: Option<&ParsedRequest<'_>>, error: &Error) {
        let entry = self.auditor.entry(|| self.describe(client, request));
        self.record_entry(entry, error);
    }

    /// For a call that already has its audit entry, if one is wanted.
    pub(crate) fn record_entry(&self, entry: Option<Box<Entry>>, error: &Error) {
        self.counts.with_label_values(&[error.label()]).inc();
        if let Some(mut entry) = entry {
            entry.record.kind = "refusal".into();
            entry.record.outcome = error.label().into();
            entry.record.detail = Some(clipped(&error.to_string()));
            self.auditor.send(*entry);
        }
    }

    /// A tool goes under the names that its calls are recorded by, so that one query finds both.
    fn describe(&self, client: &Client, request: Option<&ParsedRequest<'_>>) -> Record {
        let subject = request.and_then(ParsedRequest::subject);
        let snapshot = self.catalog.current();
        if request.is_some_and(|request| request.method == method::CALL_TOOL)
            && let Some(name) = &subject
            && let Ok(view) = snapshot.view(&client.endpoint, client.era())
            && let Some(tool) = view.find(ListKind::Tools, name)
        {
            let server = Some(tool.server.name.to_string());
            return Record { server, ..record_of(client, request, Some(&tool.item.key)) };
        }
        record_of(client, request, subject.as_deref())
    }
}
