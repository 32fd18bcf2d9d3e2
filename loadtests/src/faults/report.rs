//! What a fault run found, from comparing what the callers saw with what the upstream ran.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::caller::{Observed, Seen};
use super::cluster::Footprint;
use super::work::Work;

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub seed: u64,
    pub seconds: u64,
    pub calls: u64,
    pub faults: BTreeMap<&'static str, u64>,
    pub results: u64,
    /// mcpq's own errors, by reason.
    pub errors: BTreeMap<String, u64>,
    /// The part of those two that was the flooding principal's.
    pub flood: Outcomes,
    /// Results of calls with over 100 kB of arguments or of result.
    pub large_results: u64,
    /// Streams that were taken up again on another gateway.
    pub resumed: u64,
    /// Attempts to send a call again under its idempotency key.
    pub sent_again: u64,
    pub retry_safe_run_again: u64,
    pub violations: Violations,
    /// The most memory that any gateway or worker held.
    pub peak_node_mb: f64,
    pub idle_before: Footprint,
    pub idle_after: Footprint,
}

#[derive(Debug, Default, Serialize)]
pub struct Outcomes {
    pub results: u64,
    pub errors: BTreeMap<String, u64>,
}

/// Each of these breaks a promise.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Violations {
    /// No answer came, from any gateway.
    pub unanswered: u64,
    /// Another call's answer or progress, a second answer, or progress out of order.
    pub misrouted: u64,
    pub unsafe_run_twice: u64,
    /// The caller was told that the tool had not run, and it had.
    pub run_although_denied: u64,
    /// Redis had more keys after the time to settle than before the load.
    pub keys_left: u64,
    /// Gateways and workers that held more memory than they were given.
    pub over_budget: u64,
}

impl Report {
    pub(super) fn reconcile(&mut self, calls: &[Seen], ledger: &HashMap<u64, u32>) {
        for Seen { number, is_flood, observed } in calls {
            let work = Work::new(*number);
            let runs = ledger.get(number).copied().unwrap_or(0);
            self.calls += 1;
            if runs > 1 {
                if work.is_retry_safe() {
                    self.retry_safe_run_again += 1;
                } else {
                    self.violations.unsafe_run_twice += 1;
                }
            }
            match observed {
                Observed::Result if runs > 0 => {
                    self.results += 1;
                    self.flood.results += u64::from(*is_flood);
                    self.large_results += u64::from(work.is_large());
                }
                Observed::Result | Observed::Misrouted => self.violations.misrouted += 1,
                Observed::Error { reason, may_have_run } => {
                    *self.errors.entry(reason.clone()).or_default() += 1;
                    if *is_flood {
                        *self.flood.errors.entry(reason.clone()).or_default() += 1;
                    }
                    if runs > 0 && !may_have_run {
                        self.violations.run_although_denied += 1;
                    }
                }
                Observed::Unanswered => self.violations.unanswered += 1,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reconciliation_finds_each_kind_of_violation() {
        let denied = Observed::Error { reason: "timeout".into(), may_have_run: false };
        let seen = [
            (1, Observed::Result),
            (2, Observed::Result),
            (3, denied),
            (5, Observed::Result),
            (7, Observed::Unanswered),
        ];
        let mut report = Report::default();
        let seen = seen.map(|(number, observed)| Seen { number, is_flood: false, observed });
        report.reconcile(&seen, &[(1, 2), (2, 2), (3, 1)].into());
        assert_eq!(
            report.violations,
            Violations {
                unanswered: 1,
                misrouted: 1,
                unsafe_run_twice: 1,
                run_although_denied: 1,
                keys_left: 0,
                over_budget: 0
            }
        );
        assert_eq!(report.retry_safe_run_again, 1);
    }
}
