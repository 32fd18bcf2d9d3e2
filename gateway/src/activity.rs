//! The latest calls of this gateway, and its counts by tool, for the console.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::metrics::Tally;

const KEPT: usize = 100;

#[derive(Default)]
pub(crate) struct Activity(Mutex<VecDeque<Ended>>);

pub(crate) struct Ended {
    pub(crate) began: Instant,
    pub(crate) took: Duration,
    pub(crate) tally: Arc<Tally>,
    pub(crate) outcome: &'static str,
    pub(crate) principal: Option<Arc<crate::access::Principal>>,
}

impl Activity {
    /// Counts a call, and keeps it among the latest.
    pub(crate) fn note(&self, call: Ended) {
        call.tally.count(call.outcome, call.took);
        let mut calls = self.0.lock();
        calls.truncate(KEPT - 1);
        calls.push_front(call);
    }

    /// Newest first.
    pub(crate) fn recent(&self) -> Vec<Value> {
        let describe = |call: &Ended| {
            let ((server, tool), time) = (
                call.tally.labels(),
                humantime::format_rfc3339_millis(SystemTime::now() - call.began.elapsed()),
            );
            let (principal, duration_ms) =
                (call.principal.as_ref().map(|it| &it.name), call.took.as_micros() as f64 / 1000.);
            json!({ "time": time.to_string(), "principal": principal, "server": server, "tool": tool, "outcome": call.outcome, "duration_ms": duration_ms })
        };
        self.0.lock().iter().map(describe).collect()
    }
}
