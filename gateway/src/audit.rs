//! The audit records that a gateway makes: of refusals and cache hits, and the first half of each call's.

use mcpq_bus::Bus;
use mcpq_bus::audit::{Entry, Record, Sink};
use mcpq_protocol::{Error, ListKind, method};
use tokio::sync::mpsc;

use crate::client::Client;
use crate::gateway::Core;
use crate::pipeline::Ask;

/// Records that may wait here while the bus is away.
pub(crate) const BACKLOG: usize = 10_000;
const BATCH: usize = 200;

/// Callers choose much of a record, and must not choose its size.
fn clipped(text: &str) -> String {
    text[..text.floor_char_boundary(512)].into()
}

impl Core {
    /// Wraps a record for the configured sinks. `None` if there are none, and then it is not even made.
    pub(crate) fn audit_entry(&self, record: impl FnOnce() -> Record) -> Option<Box<Entry>> {
        let audit = &self.settings.load().audit;
        let sinks: Vec<_> = audit
            .file
            .as_ref()
            .map(|_| Sink::File)
            .into_iter()
            .chain(audit.postgres.as_ref().map(|_| Sink::Postgres))
            .collect();
        let (max_backlog, with_arguments, with_result) = (audit.max_backlog, audit.arguments, audit.results);
        (!sinks.is_empty())
            .then(|| Box::new(Entry { record: record(), sinks, max_backlog, with_arguments, with_result }))
    }

    pub(crate) fn record(&self, entry: Entry) {
        if self.records.try_send(entry).is_err() {
            self.metrics.unrecorded.inc();
        }
    }

    /// Counts and records a request that is turned away.
    pub(crate) fn refused(&self, client: &Client, ask: Option<&Ask<'_>>, error: &Error) {
        let entry = self.audit_entry(|| {
            let tool = ask.and_then(|ask| ask.params.string(method::subject_key(ask.method)?));
            // Under the names that its calls are recorded by, so that one query finds both.
            let (snapshot, is_call) =
                (self.catalog.current(), ask.is_some_and(|ask| ask.method == method::CALL_TOOL));
            let view = snapshot.view(&client.endpoint, client.era()).ok().filter(|_| is_call);
            match view.and_then(|view| view.find(ListKind::Tools, tool.as_deref()?)) {
                Some(entry) => Record {
                    server: Some(entry.server.name.to_string()),
                    ..record_of(client, ask, Some(&entry.item.key))
                },
                None => record_of(client, ask, tool.as_deref()),
            }
        });
        self.refused_as(entry, error);
    }

    pub(crate) fn refused_as(&self, entry: Option<Box<Entry>>, error: &Error) {
        self.metrics.refused(error);
        if let Some(mut entry) = entry {
            (entry.record.kind, entry.record.outcome) = ("refusal".into(), error.label().into());
            entry.record.detail = Some(clipped(&error.to_string()));
            self.record(*entry);
        }
    }
}

pub(crate) fn record_of(client: &Client, ask: Option<&Ask<'_>>, subject: Option<&str>) -> Record {
    Record {
        principal: client.caller.principal.clone(),
        toolset: client.endpoint.toolset().as_deref().map(clipped),
        server: if let crate::endpoint::Endpoint::Server(name) = &client.endpoint {
            Some(name.to_string())
        } else {
            None
        },
        tool: subject.map(clipped),
        address: Some(client.address),
        user_agent: client.header("user-agent").map(clipped),
        trace_id: ask.and_then(|ask| ask.trace(client)).map(|trace| trace.trace_id().into()),
        ..Record::new("call", &clipped(ask.map_or("", |ask| ask.method)))
    }
}

pub(crate) async fn pass_on(bus: Bus, mut entries: mpsc::Receiver<Entry>) {
    let mut batch = Vec::new();
    while entries.recv_many(&mut batch, BATCH).await > 0 {
        while bus.audit(&batch).await.is_err() {
            tokio::time::sleep(std::time::Duration::from_millis(250)).await;
        }
        batch.clear();
    }
}
