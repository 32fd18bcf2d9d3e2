//! The latest calls of this gateway, for the console.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::metrics::ToolMetrics;
use crate::request::Principal;

const KEPT: usize = 100;

#[derive(Default)]
pub(crate) struct Activity(Mutex<VecDeque<EndedCall>>);

pub(crate) struct EndedCall {
    pub(crate) began: Instant,
    pub(crate) took: Duration,
    pub(crate) tool_metrics: Arc<ToolMetrics>,
    pub(crate) outcome: &'static str,
    pub(crate) principal: Option<Arc<Principal>>,
}

impl Activity {
    /// Counts a call, and keeps it among the latest.
    pub(crate) fn note(&self, call: EndedCall) {
        call.tool_metrics.count(call.outcome, call.took);
        let mut calls = self.0.lock();
        calls.truncate(KEPT - 1);
        calls.push_front(call);
    }

    /// Newest first.
    pub(crate) fn recent(&self) -> Vec<Value> {
        self.0.lock().iter().map(EndedCall::describe).collect()
    }
}

impl EndedCall {
    fn describe(&self) -> Value {
        let began = SystemTime::now() - self.began.elapsed();
        json!({
            "time": humantime::format_rfc3339_millis(began).to_string(),
            "principal": self.principal.as_ref().map(|principal| &principal.name),
            "server": self.tool_metrics.server,
            "tool": self.tool_metrics.tool,
            "outcome": self.outcome,
            "duration_ms": self.took.as_micros() as f64 / 1000.,
        })
    }
}
