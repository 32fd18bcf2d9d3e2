//! The metrics of calls. No label holds a caller's text: servers and tools come from the catalog.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use mcpq_protocol::{Outcome, ServerName};
use mcpq_telemetry::Metrics;
use parking_lot::Mutex;
use prometheus::{Histogram, HistogramVec, IntCounter, IntCounterVec};
use serde_json::{Value, json};

/// The tools of one server that get a label of their own. Each costs a series for every outcome.
pub(crate) const LABELLED_TOOLS: usize = 100;

pub(crate) struct CallMetrics {
    calls: IntCounterVec,
    duration: HistogramVec,
    cache: IntCounterVec,
    by_tool: Mutex<HashMap<(ServerName, String), Weak<ToolMetrics>>>,
}

/// The counters of one tool. They leave the registry when no catalog or call refers to them.
pub(crate) struct ToolMetrics {
    pub(crate) server: ServerName,
    pub(crate) tool: String,
    family: IntCounterVec,
    /// One for each of `Outcome::LABELS`, of which the first is `ok`.
    counters: [IntCounter; Outcome::LABELS.len()],
    duration: Histogram,
}

/// One server's lookups in the result cache.
pub(crate) struct CacheMetrics {
    pub(crate) misses: IntCounter,
    pub(crate) hits: IntCounter,
}

impl CallMetrics {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self {
            calls: metrics.counters(
                "calls_total",
                "Queued calls that have ended.",
                &["server", "tool", "outcome"],
            ),
            duration: metrics.durations(
                "call_duration_seconds",
                "Time from a gateway taking a call to its outcome.",
                &["server"],
            ),
            cache: metrics.counters(
                "cache_lookups_total",
                "Lookups in the result cache.",
                &["server", "result"],
            ),
            by_tool: Mutex::default(),
        }
    }

    pub(crate) fn of_tool(&self, server: &ServerName, tool: &str) -> Arc<ToolMetrics> {
        let key = (server.clone(), tool.to_owned());
        let mut by_tool = self.by_tool.lock();
        if let Some(known) = by_tool.get(&key).and_then(Weak::upgrade) {
            return known;
        }
        let metrics = Arc::new(ToolMetrics {
            server: server.clone(),
            tool: tool.into(),
            family: self.calls.clone(),
            counters: Outcome::LABELS
                .map(|outcome| self.calls.with_label_values(&[server.as_str(), tool, outcome])),
            duration: self.duration.with_label_values(&[server.as_str()]),
        });
        by_tool.insert(key, Arc::downgrade(&metrics));
        metrics
    }

    pub(crate) fn of_cache(&self, server: &ServerName) -> CacheMetrics {
        let counter = |result| self.cache.with_label_values(&[server.as_str(), result]);
        CacheMetrics { misses: counter("miss"), hits: counter("hit") }
    }

    /// The tools that have been called, with their counts, most used first.
    pub(crate) fn usage(&self) -> Vec<Value> {
        let tools: Vec<_> = self.by_tool.lock().values().filter_map(Weak::upgrade).collect();
        let mut used: Vec<_> =
            tools.iter().map(|tool| (tool.calls(), tool)).filter(|(calls, _)| *calls > 0).collect();
        used.sort_by_key(|&(calls, tool)| (Reverse(calls), &tool.server, &tool.tool));
        let describe = |(calls, tool): (u64, &Arc<ToolMetrics>)| {
            let failures = calls.saturating_sub(tool.counters[0].get());
            json!({ "server": tool.server, "tool": tool.tool, "calls": calls, "failures": failures })
        };
        used.into_iter().map(describe).collect()
    }

    /// Forgets the tools that nothing refers to.
    pub(crate) fn sweep(&self) {
        self.by_tool.lock().retain(|_, tool| tool.strong_count() > 0);
    }
}

impl ToolMetrics {
    pub(crate) fn count(&self, outcome: &str, took: Duration) {
        if let Some(index) = Outcome::LABELS.iter().position(|label| *label == outcome) {
            self.counters[index].inc();
        }
        self.duration.observe(took.as_secs_f64());
    }

    fn calls(&self) -> u64 {
        self.counters.iter().map(IntCounter::get).sum()
    }
}

impl Drop for ToolMetrics {
    fn drop(&mut self) {
        for outcome in Outcome::LABELS {
            let _ = self.family.remove_label_values(&[self.server.as_str(), &self.tool, outcome]);
        }
    }
}
