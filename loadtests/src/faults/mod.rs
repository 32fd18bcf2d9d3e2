//! The fault run: steady load while gateways, workers and Redis connections are killed at random.
//! Afterwards, what the callers saw is reconciled with the upstream's own ledger.

mod caller;
mod cluster;
mod report;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::caller::{CALL_TIMEOUT, Shared};
use self::cluster::Cluster;
pub use self::cluster::Footprint;
pub use self::report::{Report, Violations};
use crate::rig::{Redis, Rig};
use crate::upstream::Upstream;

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

pub async fn run(options: &Options) -> Result<Report> {
    let upstream = Upstream::new(0);
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let server = json!({
        "url": format!("http://{}/mcp", listener.local_addr()?),
        "prefix": "",
        "timeout": format!("{CALL_TIMEOUT:?}"),
    });
    let mut serving = JoinSet::new();
    serving.spawn(upstream.clone().serve(listener));
    let redis = Redis::start().await?;
    let config = json!({ "servers": { "ledger": server }, "gateway": { "session_idle": "2m" } });
    let rig = Rig::new(&options.mcpq, &config, Some(redis.url()))?;
    let mut cluster = Cluster::start(rig, redis, options.seed).await?;
    let mut report =
        Report { seed: options.seed, idle_before: cluster.footprint().await?, ..Report::default() };

    let shared = Arc::new(Shared {
        gateways: cluster.urls()?,
        generations: cluster.generations.clone(),
        next_call: 0.into(),
        resumed: 0.into(),
        stop: false.into(),
        observed: Mutex::default(),
    });
    let mut callers = JoinSet::new();
    for index in 0..options.callers {
        callers.spawn(caller::drive(shared.clone(), index));
    }
    let began = Instant::now();
    for faults in 0.. {
        let calls = shared.next_call.load(Ordering::Relaxed);
        if (calls >= options.calls && faults >= options.faults) || began.elapsed() > options.limit {
            break;
        }
        let fault = cluster.inject_fault(options.interval).await?;
        eprintln!("{:>4} s {calls:>9} calls   fault {}: {fault}", began.elapsed().as_secs(), faults + 1);
        *report.faults.entry(fault).or_default() += 1;
    }
    shared.stop.store(true, Ordering::Relaxed);
    cluster.await_replaced().await?;
    for ended in callers.join_all().await {
        ended?;
    }
    report.seconds = began.elapsed().as_secs();

    let deadline = Instant::now() + options.settle;
    while cluster.footprint().await?.redis_keys > report.idle_before.redis_keys && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
    report.idle_after = cluster.footprint().await?;
    if !options.settle.is_zero() {
        report.violations.keys_left =
            report.idle_after.redis_keys.saturating_sub(report.idle_before.redis_keys);
    }
    report.resumed = shared.resumed.load(Ordering::Relaxed);
    report.reconcile(&shared.observed.lock(), &upstream.ledger.lock());
    Ok(report)
}
