//! The fault run: steady load while gateways, workers and Redis connections are killed at random.
//! Afterwards, what the callers saw is reconciled with the upstream's own ledger.

mod caller;
mod havoc;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::caller::{Seen, is_retry_safe};
use self::havoc::{Havoc, Lives};
use crate::rig::{Redis, Rig};
use crate::upstream::Upstream;

const CALL_TIMEOUT: Duration = Duration::from_secs(40);

#[derive(Clone, clap::Args)]
#[group(id = "faults-options")]
pub struct Options {
    /// The binary to test
    #[arg(long, default_value = "target/release/mcpq")]
    pub mcpq: PathBuf,
    /// Decides which fault hits what, and when
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Go on until there have been this many calls
    #[arg(long, default_value_t = 1_000_000)]
    pub calls: u64,
    /// …and this many faults
    #[arg(long, default_value_t = 100)]
    pub faults: u64,
    #[arg(long, default_value_t = 256)]
    pub callers: u64,
    /// The mean time between faults
    #[arg(long, default_value = "1500ms", value_parser = humantime::parse_duration)]
    pub interval: Duration,
    /// Stop the load after this long, whatever the counts
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    pub limit: Duration,
    /// How long to wait afterwards for Redis's keys to expire
    #[arg(long, default_value = "4m", value_parser = humantime::parse_duration)]
    pub settle: Duration,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub seed: u64,
    pub seconds: u64,
    pub calls: u64,
    pub faults: BTreeMap<&'static str, u64>,
    pub results: u64,
    /// mcpq's own errors, by reason.
    pub errors: BTreeMap<String, u64>,
    /// Streams that were taken up again on another gateway.
    pub resumed: u64,
    /// The gateway was killed before the caller had an event id, so it could not come back for the answer.
    pub cut_off: u64,
    pub retry_safe_run_again: u64,
    pub violations: Violations,
    pub idle_before: Footprint,
    pub idle_after: Footprint,
}

/// Each of these breaks a promise.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Violations {
    /// Nothing came by the deadline, a live gateway hung up, or a stream could not be resumed.
    pub unanswered: u64,
    /// Another call's answer or progress, a second answer, or progress out of order.
    pub misrouted: u64,
    pub unsafe_run_twice: u64,
    /// The caller was told that the tool had not run, and it had.
    pub run_although_denied: u64,
    /// Redis had more keys after the time to settle than before the load.
    pub keys_left: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Footprint {
    pub redis_keys: u64,
    pub redis_mb: f64,
    pub nodes_mb: f64,
}

/// What the callers share.
struct Run {
    gateways: Vec<url::Url>,
    lives: Arc<Lives>,
    next: AtomicU64,
    resumed: AtomicU64,
    stop: AtomicBool,
    seen: Mutex<Vec<(u64, Seen)>>,
}

pub async fn run(options: &Options) -> Result<Report> {
    let (upstream, listener) = (Upstream::new(0), TcpListener::bind("127.0.0.1:0").await?);
    let server = json!({ "url": format!("http://{}/mcp", listener.local_addr()?), "prefix": "", "timeout": format!("{CALL_TIMEOUT:?}") });
    let mut serving = JoinSet::new();
    serving.spawn(upstream.clone().serve(listener));
    let redis = Redis::start().await?;
    let config = json!({ "servers": { "ledger": server }, "gateway": { "session_idle": "2m" } });
    let mut havoc =
        Havoc::start(Rig::new(&options.mcpq, &config, Some(redis.url()))?, redis, options.seed).await?;
    let mut report =
        Report { seed: options.seed, idle_before: havoc.footprint().await?, ..Report::default() };

    let run = Arc::new(Run {
        gateways: havoc.urls()?,
        lives: havoc.lives.clone(),
        next: 0.into(),
        resumed: 0.into(),
        stop: false.into(),
        seen: Mutex::default(),
    });
    let mut callers = JoinSet::new();
    (0..options.callers).for_each(|index| drop(callers.spawn(caller::drive(run.clone(), index))));
    let began = Instant::now();
    for faults in 0.. {
        let calls = run.next.load(Ordering::Relaxed);
        if (calls >= options.calls && faults >= options.faults) || began.elapsed() > options.limit {
            break;
        }
        let fault = havoc.strike(options.interval).await?;
        eprintln!("{:>4} s {calls:>9} calls   fault {}: {fault}", began.elapsed().as_secs(), faults + 1);
        *report.faults.entry(fault).or_default() += 1;
    }
    run.stop.store(true, Ordering::Relaxed);
    havoc.recover().await?;
    callers.join_all().await.into_iter().collect::<Result<()>>()?;
    report.seconds = began.elapsed().as_secs();

    let deadline = Instant::now() + options.settle;
    while havoc.footprint().await?.redis_keys > report.idle_before.redis_keys && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
    report.idle_after = havoc.footprint().await?;
    if !options.settle.is_zero() {
        report.violations.keys_left =
            report.idle_after.redis_keys.saturating_sub(report.idle_before.redis_keys);
    }
    report.resumed = run.resumed.load(Ordering::Relaxed);
    report.reconcile(&run.seen.lock(), &upstream.ledger.lock());
    Ok(report)
}

impl Report {
    fn reconcile(&mut self, seen: &[(u64, Seen)], ledger: &std::collections::HashMap<u64, u32>) {
        for (number, seen) in seen {
            let runs = ledger.get(number).copied().unwrap_or(0);
            self.calls += 1;
            *if is_retry_safe(*number) {
                &mut self.retry_safe_run_again
            } else {
                &mut self.violations.unsafe_run_twice
            } += u64::from(runs > 1);
            match seen {
                Seen::Result if runs > 0 => self.results += 1,
                Seen::Result | Seen::Misrouted => self.violations.misrouted += 1,
                Seen::Error { reason, may_have_run } => {
                    *self.errors.entry(reason.clone()).or_default() += 1;
                    self.violations.run_although_denied += u64::from(runs > 0 && !may_have_run);
                }
                Seen::CutOff => self.cut_off += 1,
                Seen::Unanswered => self.violations.unanswered += 1,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reconciliation_finds_each_kind_of_violation() {
        let denied = Seen::Error { reason: "timeout".into(), may_have_run: false };
        let seen =
            [(1, Seen::Result), (2, Seen::Result), (3, denied), (5, Seen::Result), (7, Seen::Unanswered)];
        let mut report = Report::default();
        report.reconcile(&seen, &[(1, 2), (2, 2), (3, 1)].into());
        assert_eq!(
            report.violations,
            Violations {
                unanswered: 1,
                misrouted: 1,
                unsafe_run_twice: 1,
                run_although_denied: 1,
                keys_left: 0
            }
        );
        assert_eq!(report.retry_safe_run_again, 1);
    }
}
