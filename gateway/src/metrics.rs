//! The gateway's metrics. No label holds a caller's text: servers and tools come from the catalog.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use mcpq_bus::{Bus, ServerState};
use mcpq_protocol::{Error, Outcome, ServerName};
use mcpq_telemetry::Metrics;
use parking_lot::Mutex;
use prometheus::{GaugeVec, Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec};

use crate::catalog::Snapshot;

/// The tools of one server that get a label of their own. Each costs a series for every outcome.
pub(crate) const LABELLED_TOOLS: usize = 100;

const REFUSALS: [&str; 10] = [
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

pub(crate) struct GatewayMetrics {
    calls: IntCounterVec,
    tallies: Mutex<HashMap<(ServerName, String), Weak<Tally>>>,
    duration: HistogramVec,
    refusals: IntCounterVec,
    pub(crate) unrecorded: IntCounter,
    cache: IntCounterVec,
    pub(crate) in_flight: IntGauge,
    pub(crate) streams: IntGauge,
    sessions: IntGauge,
    depth: IntGaugeVec,
    running: IntGaugeVec,
    oldest: GaugeVec,
    workers: IntGaugeVec,
    tools: IntGaugeVec,
}

/// The counters of one tool. They leave the registry when no catalog or call refers to them.
pub(crate) struct Tally {
    family: IntCounterVec,
    labels: (ServerName, String),
    counters: [IntCounter; Outcome::LABELS.len()],
    duration: Histogram,
}

impl GatewayMetrics {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        let by = &["server"];
        let refusals = metrics.counters(
            "refusals_total",
            "Requests turned away before they reached a queue.",
            &["reason"],
        );
        REFUSALS.iter().for_each(|reason| drop(refusals.with_label_values(&[reason])));
        Self {
            calls: metrics.counters(
                "calls_total",
                "Queued calls that have ended.",
                &["server", "tool", "outcome"],
            ),
            tallies: Mutex::default(),
            duration: metrics.durations(
                "call_duration_seconds",
                "Time from a gateway taking a call to its outcome.",
                by,
            ),
            refusals,
            unrecorded: metrics
                .counters(
                    "audit_unrecorded_total",
                    "Audit records that this gateway could not put on the bus.",
                    &[],
                )
                .with_label_values(&[] as &[&str]),
            cache: metrics.counters(
                "cache_lookups_total",
                "Lookups in the result cache.",
                &["server", "result"],
            ),
            in_flight: metrics.gauge("calls_in_flight", "Calls that this gateway is waiting on."),
            streams: metrics.gauge("streams", "Long-lived event streams on this gateway."),
            sessions: metrics.gauge("sessions", "Sessions in the whole cluster."),
            depth: metrics.gauges("queue_depth", "Calls waiting for a worker, in the whole cluster.", by),
            running: metrics.gauges("queue_running", "Calls that workers hold, in the whole cluster.", by),
            oldest: metrics.fractional_gauges(
                "queue_oldest_age_seconds",
                "How long the first call in the queue has waited.",
                by,
            ),
            workers: metrics.gauges(
                "workers_ready",
                "Workers that have the server ready, in the whole cluster.",
                by,
            ),
            tools: metrics.gauges("catalog_tools", "Tools that the server has in the catalog.", by),
        }
    }

    pub(crate) fn tally(&self, server: &ServerName, tool: &str) -> Arc<Tally> {
        let (mut tallies, labels) = (self.tallies.lock(), (server.clone(), tool.to_owned()));
        tallies.get(&labels).and_then(Weak::upgrade).unwrap_or_else(|| {
            let counters = Outcome::LABELS
                .map(|outcome| self.calls.with_label_values(&[server.as_str(), tool, outcome]));
            let duration = self.duration.with_label_values(&[server.as_str()]);
            let tally =
                Arc::new(Tally { family: self.calls.clone(), labels: labels.clone(), counters, duration });
            tallies.insert(labels, Arc::downgrade(&tally));
            tally
        })
    }

    /// A server's counters of cache misses and hits, in that order.
    pub(crate) fn cache_counters(&self, server: &ServerName) -> [IntCounter; 2] {
        ["miss", "hit"].map(|result| self.cache.with_label_values(&[server.as_str(), result]))
    }

    /// The tools that have been called, with their counts, most used first.
    pub(crate) fn usage(&self) -> Vec<serde_json::Value> {
        let tallies: Vec<_> = self.tallies.lock().values().filter_map(Weak::upgrade).collect();
        let mut counts: Vec<_> = tallies
            .iter()
            .map(|tally| (tally.counters.iter().map(IntCounter::get).sum::<u64>(), tally))
            .filter(|it| it.0 > 0)
            .collect();
        counts.sort_by(|a, b| b.0.cmp(&a.0).then(a.1.labels.cmp(&b.1.labels)));
        let describe = |(calls, tally): (u64, &Arc<Tally>)| serde_json::json!({ "server": tally.labels.0, "tool": tally.labels.1, "calls": calls, "failures": calls.saturating_sub(tally.counters[0].get()) });
        counts.into_iter().map(describe).collect()
    }

    pub(crate) fn sweep(&self) {
        self.tallies.lock().retain(|_, tally| tally.strong_count() > 0);
    }

    pub(crate) fn refused(&self, error: &Error) {
        self.refusals.with_label_values(&[error.label()]).inc();
    }

    /// Reads the cluster-wide gauges. A value that cannot be read is left out, rather than left stale.
    pub(crate) async fn measure(&self, bus: &Bus, catalog: &Snapshot) {
        let depths =
            join_all(catalog.servers().map(|server| bus.depth(&server.name, server.terms().partitions)));
        let read = tokio::time::timeout(Duration::from_secs(2), async {
            tokio::join!(depths, bus.members(), bus.count_sessions())
        });
        let (depths, members, sessions) =
            read.await.map_or((Vec::new(), None, None), |(a, b, c)| (a, b.ok(), c.ok()));
        [&self.depth, &self.running, &self.workers, &self.tools].into_iter().for_each(IntGaugeVec::reset);
        self.oldest.reset();
        sessions.inspect(|&count| self.sessions.set(count as i64));
        for (index, server) in catalog.servers().enumerate() {
            let label = &[server.name.as_str()];
            self.tools.with_label_values(label).set(server.tool_count() as i64);
            if let Some(Ok(depth)) = depths.get(index) {
                self.depth.with_label_values(label).set(depth.waiting as i64);
                self.running.with_label_values(label).set(depth.running as i64);
                self.oldest.with_label_values(label).set(depth.oldest.as_secs_f64());
            }
            if let Some(members) = &members {
                let statuses =
                    members.iter().filter(|it| !it.draining).filter_map(|it| it.servers.get(&server.name));
                self.workers
                    .with_label_values(label)
                    .set(statuses.filter(|it| it.state == ServerState::Ready).count() as i64);
            }
        }
    }
}

impl Tally {
    /// The server and the tool.
    pub(crate) fn labels(&self) -> (&ServerName, &str) {
        (&self.labels.0, &self.labels.1)
    }

    pub(crate) fn count(&self, outcome: &str, took: Duration) {
        let index = Outcome::LABELS.iter().position(|label| *label == outcome);
        index.inspect(|&index| self.counters[index].inc());
        self.duration.observe(took.as_secs_f64());
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        for outcome in Outcome::LABELS {
            let _ = self.family.remove_label_values(&[self.labels.0.as_str(), &self.labels.1, outcome]);
        }
    }
}
