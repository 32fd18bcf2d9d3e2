//! The audit records that a gateway makes: of refusals and cache hits, and the first half of each call's.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use mcpq_bus::Bus;
use mcpq_bus::audit::{Entry, Record, Sink};
use mcpq_config::Audit;
use mcpq_telemetry::Metrics;
use prometheus::IntCounter;
use tokio::sync::mpsc;

use crate::request::{Client, ParsedRequest};

/// Records that may wait here while the bus is away.
const BACKLOG: usize = 10_000;
const BATCH: usize = 200;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Auditor {
    settings: ArcSwap<Audit>,
    entries: mpsc::Sender<Entry>,
    unrecorded: IntCounter,
}

impl Auditor {
    /// Also gives the task that puts its records on the bus.
    pub(crate) fn new(
        bus: Bus,
        metrics: &Metrics,
        settings: &Audit,
    ) -> (Self, impl Future<Output = ()> + use<>) {
        let help = "Audit records that this gateway could not put on the bus.";
        let unrecorded = metrics.counters("audit_unrecorded_total", help, &[]).with_label_values::<&str>(&[]);
        let (entries, recorded) = mpsc::channel(BACKLOG);
        (
            Self { settings: ArcSwap::from_pointee(settings.clone()), entries, unrecorded },
            pass_on(bus, recorded),
        )
    }

    pub(crate) fn reconfigure(&self, settings: &Audit) {
        self.settings.store(Arc::new(settings.clone()));
    }

    /// Wraps a record for the configured sinks. `None` if there are none, and then it is not even made.
    pub(crate) fn entry(&self, record: impl FnOnce() -> Record) -> Option<Box<Entry>> {
        let settings = self.settings.load();
        let mut sinks = Vec::new();
        if settings.file.is_some() {
            sinks.push(Sink::File);
        }
        if settings.postgres.is_some() {
            sinks.push(Sink::Postgres);
        }
        if sinks.is_empty() {
            return None;
        }
        Some(Box::new(Entry {
            record: record(),
            sinks,
            max_backlog: settings.max_backlog,
            with_arguments: settings.arguments,
            with_result: settings.results,
        }))
    }

    pub(crate) fn send(&self, entry: Entry) {
        if self.entries.try_send(entry).is_err() {
            self.unrecorded.inc();
        }
    }
}

async fn pass_on(bus: Bus, mut entries: mpsc::Receiver<Entry>) {
    let mut batch = Vec::new();
    while entries.recv_many(&mut batch, BATCH).await > 0 {
        while bus.audit(&batch).await.is_err() {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        batch.clear();
    }
}

/// What is known of a request before it has an outcome.
pub(crate) fn record_of(
    client: &Client,
    request: Option<&ParsedRequest<'_>>,
    subject: Option<&str>,
) -> Record {
    let trace = request.and_then(|request| request.trace(client));
    Record {
        principal: client.caller.principal.clone(),
        toolset: client.endpoint.toolset().as_deref().map(clipped),
        server: client.endpoint.server().map(ToString::to_string),
        tool: subject.map(clipped),
        address: Some(client.address),
        user_agent: client.header("user-agent").map(clipped),
        trace_id: trace.map(|trace| trace.trace_id().into()),
        ..Record::new("call", &clipped(request.map_or("", |request| request.method)))
    }
}

/// Callers choose much of a record, and must not choose its size.
pub(super) fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(512)].into()
}
