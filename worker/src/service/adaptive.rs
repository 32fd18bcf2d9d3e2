//! `timeout: adaptive`: gives each tool a multiple of the time that it has lately needed.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use mcpq_bus::{Handle, Party};
use mcpq_protocol::{Failure, Outcome, Reason};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

/// With fewer runs to go by, a tool gets all of its call's time.
const MIN_RUNS: usize = 10;
const RECENT_RUNS: usize = 100;
const MARGIN: u32 = 4;
/// Past this, one is forgotten for each that is new.
const MAX_USES: usize = 10_000;

pub(super) struct AdaptiveTimeouts {
    least: Duration,
    runs: Mutex<HashMap<Use, VecDeque<Duration>>>,
}

/// A tool and its principal, so that one's quick calls do not shorten another's time.
type Use = (String, Option<Party>);

impl AdaptiveTimeouts {
    pub(super) fn new(least: Duration) -> Self {
        Self { least, runs: Mutex::default() }
    }

    /// The outcome of `run`, or a failure once the tool has had its time.
    pub(super) async fn limit(
        &self,
        tool: &str,
        call: &Handle,
        run: impl Future<Output = Outcome>,
    ) -> Result<Outcome, Failure> {
        let tool = &(tool.to_owned(), call.call().caller.party());
        let (began, questions, limit) = (Instant::now(), call.questions(), self.limit_of(tool));
        // A caller's time is no measure of the tool.
        let has_asked = || call.questions() > questions;
        let mut run = std::pin::pin!(run);
        let outcome = match timeout(limit, &mut run).await {
            Ok(outcome) => outcome,
            Err(_) if has_asked() => run.await,
            Err(_) => {
                // So the next call gets longer, and a tool that has become slower recovers.
                self.note(tool, limit);
                let message = format!(
                    "the call did not end within {limit:.1?}, which is far longer than the tool has lately needed"
                );
                return Err(Failure::maybe_run(Reason::Timeout, message));
            }
        };
        if matches!(outcome, Outcome::Result(_)) && !outcome.is_tool_error() && !has_asked() {
            self.note(tool, began.elapsed());
        }
        Ok(outcome)
    }

    fn limit_of(&self, tool: &Use) -> Duration {
        let runs = self.runs.lock();
        let slowest = runs.get(tool).filter(|runs| runs.len() >= MIN_RUNS).and_then(|runs| runs.iter().max());
        slowest.map_or(Duration::MAX, |slowest| self.least.max(*slowest * MARGIN))
    }

    fn note(&self, tool: &Use, took: Duration) {
        let mut runs = self.runs.lock();
        if runs.len() >= MAX_USES && !runs.contains_key(tool) {
            runs.extract_if(|_, _| true).next();
        }
        let runs = runs.entry(tool.clone()).or_default();
        runs.truncate(RECENT_RUNS - 1);
        runs.push_front(took);
    }
}
