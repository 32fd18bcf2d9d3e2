//! The fault run: steady load while gateways, workers, Redis's connections and its master are killed at random.
//! Afterwards, what the callers saw is reconciled with the upstream's own ledger.

mod caller;
mod cluster;
mod report;
mod work;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use mcpq_protocol::sha256;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::caller::{CALL_TIMEOUT, Shared};
pub use self::cluster::Footprint;
use self::cluster::{Cluster, megabytes};
pub use self::report::{Outcomes, Report, Violations};
use crate::rig::{Rig, Sentinel};
use crate::upstream::Upstream;

/// The principals that the callers are spread over. The flood has one more.
const PRINCIPALS: u64 = 16;
/// What each gateway and worker may take. Its budget is what it would choose under a control group of this size.
const NODE_MEMORY: u64 = 384 << 20;
const REDIS_MEMORY: u64 = 512 << 20;

#[derive(Clone, clap::Args)]
#[group(id = "faults-options")]
pub struct Options {
    /// The binary to test
    #[arg(long, default_value = "target/release/mcpq")]
    pub mcpq: PathBuf,
    /// Decides which fault hits what, and when
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Go on until there have been this many results
    #[arg(long, default_value_t = 1_000_000)]
    pub calls: u64,
    /// …and this many faults
    #[arg(long, default_value_t = 100)]
    pub faults: u64,
    /// Callers at once. One further principal floods the server with as many again
    #[arg(long, default_value_t = 768)]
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
    let url = format!("http://{}/mcp", listener.local_addr()?);
    let mut serving = JoinSet::new();
    serving.spawn(upstream.clone().serve(listener));
    let redis = Sentinel::start(REDIS_MEMORY).await?;
    let keys: Vec<String> = (0..=PRINCIPALS).map(|_| format!("{:032x}", fastrand::u128(..))).collect();
    let rig = Rig::new(&options.mcpq, &configuration(&url, &keys, options.callers), Some(redis.url()))?;
    let mut cluster = Cluster::start(rig, redis, options.seed).await?;
    let mut report =
        Report { seed: options.seed, idle_before: cluster.footprint().await?, ..Report::default() };

    let shared = Arc::new(Shared {
        gateways: cluster.urls()?,
        failovers: cluster.failovers.clone(),
        ..Shared::default()
    });
    let mut callers = JoinSet::new();
    for index in 0..options.callers as usize {
        callers.spawn(caller::drive(
            shared.clone(),
            index,
            keys[1 + index / 4 % PRINCIPALS as usize].clone(),
            false,
        ));
        callers.spawn(caller::drive(shared.clone(), index, keys[0].clone(), true));
    }

    let began = Instant::now();
    for faults in 0.. {
        let calls = shared.results.load(Ordering::Relaxed);
        if (calls >= options.calls && faults >= options.faults) || began.elapsed() > options.limit {
            break;
        }
        let fault = cluster.inject_fault(options.interval).await?;
        eprintln!("{:>4} s {calls:>9} results   fault {}: {fault}", began.elapsed().as_secs(), faults + 1);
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
    report.sent_again = shared.sent_again.load(Ordering::Relaxed);
    let peaks = cluster.peaks();
    report.peak_node_mb = megabytes(peaks.iter().copied().max().unwrap_or(0) as f64);
    report.violations.over_budget = peaks.iter().filter(|peak| **peak > NODE_MEMORY).count() as u64;
    report.reconcile(&shared.seen.lock(), &upstream.ledger.lock());
    Ok(report)
}

/// Three workers have slots for the callers and half of the flood, and the queue has room for less than the rest.
fn configuration(url: &str, keys: &[String], callers: u64) -> Value {
    let key = |(index, key): (usize, &String)| json!({ "name": format!("caller-{index}"), "sha256": sha256(key.as_bytes()) });
    let server = json!({
        "url": url,
        "prefix": "",
        "timeout": format!("{CALL_TIMEOUT:?}"),
        "concurrency": callers.div_ceil(2),
        "max_queue": callers.div_ceil(3),
    });
    json!({
        "servers": { "ledger": server },
        "auth": { "keys": keys.iter().enumerate().map(key).collect::<Vec<_>>() },
        "gateway": { "session_idle": "2m", "idempotency_ttl": "1m" },
        "limits": { "max_bytes_in_flight": NODE_MEMORY / 12, "max_body": "4MiB", "max_result": "4MiB" },
    })
}
