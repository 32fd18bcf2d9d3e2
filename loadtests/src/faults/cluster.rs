//! The cluster of the fault run, and what is done to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tokio::time::Instant;
use url::Url;

use crate::rig::{Node, Rig, Sentinel, Signal, free_port};

const GATEWAYS: usize = 2;
const WORKERS: usize = 3;

/// What the cluster holds at one moment.
#[derive(Debug, Default, Serialize)]
pub struct Footprint {
    pub redis_keys: u64,
    pub redis_mb: f64,
    pub nodes_mb: f64,
}

pub(super) struct Cluster {
    /// Goes up before each failover, and again after it.
    pub(super) failovers: Arc<AtomicU64>,
    /// The most memory that each node has held, of those that are gone.
    peaks: Vec<u64>,
    rig: Rig,
    redis: Sentinel,
    random: fastrand::Rng,
    /// Each keeps its address through restarts.
    gateways: Vec<(String, Node)>,
    workers: Vec<Node>,
    /// Nodes that have been replaced: draining, or frozen until the given time and then told to drain.
    replaced: Vec<(Node, Option<Instant>)>,
}

impl Cluster {
    pub(super) async fn start(rig: Rig, redis: Sentinel, seed: u64) -> Result<Self> {
        let mut cluster = Self {
            failovers: Arc::default(),
            peaks: Vec::new(),
            rig,
            redis,
            random: fastrand::Rng::with_seed(seed),
            gateways: Vec::new(),
            workers: Vec::new(),
            replaced: Vec::new(),
        };
        for _ in 0..WORKERS {
            cluster.workers.push(cluster.rig.start(&["worker"]).await?);
        }
        for _ in 0..GATEWAYS {
            let address = format!("127.0.0.1:{}", free_port());
            let gateway = cluster.rig.start(&["gateway", "--listen", &address]).await?;
            gateway.await_servers(1, WORKERS as u64).await?;
            cluster.gateways.push((address, gateway));
        }
        Ok(cluster)
    }

    pub(super) fn urls(&self) -> Result<Vec<Url>> {
        self.gateways.iter().map(|(address, _)| Ok(format!("http://{address}/mcp").parse()?)).collect()
    }

    /// Waits for about `interval`, does one thing at random, and names it.
    pub(super) async fn inject_fault(&mut self, interval: Duration) -> Result<&'static str> {
        tokio::time::sleep(interval.mul_f64(0.5 + self.random.f64())).await;
        self.resume_frozen(Instant::now());
        match self.random.u8(0..20) {
            0..6 => self.replace_gateway().await.map(|()| "gateway killed"),
            6..10 => self.replace_worker(Signal::KILL).await.map(|()| "worker killed"),
            10..12 => self.replace_worker(Signal::STOP).await.map(|()| "worker frozen"),
            12..14 => self.replace_worker(Signal::TERM).await.map(|()| "worker drained"),
            14 => self.fail_over(Sentinel::kill_master).await.map(|()| "Redis master killed"),
            15 => self.fail_over(Sentinel::fail_over).await.map(|()| "Redis failed over"),
            _ => self.redis.master.command("CLIENT KILL TYPE normal").await.map(|_| "Redis connections cut"),
        }
    }

    async fn fail_over(&mut self, how: impl AsyncFnOnce(&mut Sentinel) -> Result<()>) -> Result<()> {
        self.failovers.fetch_add(1, Ordering::SeqCst);
        how(&mut self.redis).await?;
        // Workers count the replicas once a second, and wait only for those that they know.
        tokio::time::sleep(Duration::from_secs(2)).await;
        self.failovers.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    async fn replace_gateway(&mut self) -> Result<()> {
        let index = self.random.usize(0..GATEWAYS);
        let (address, gateway) = &mut self.gateways[index];
        self.peaks.push(gateway.process.peak_memory());
        gateway.process.signal(Signal::KILL);
        gateway.process.exit().await?;
        *gateway = self.rig.start(&["gateway", "--listen", address]).await?;
        Ok(())
    }

    async fn replace_worker(&mut self, signal: Signal) -> Result<()> {
        let mut worker = self.workers.swap_remove(self.random.usize(0..WORKERS));
        self.peaks.push(worker.process.peak_memory());
        worker.process.signal(signal);
        // Some freezes end before the lease does, and some after.
        let frozen_until = (signal == Signal::STOP)
            .then(|| Instant::now() + Duration::from_millis(self.random.u64(1_000..12_000)));
        self.replaced.push((worker, frozen_until));
        self.workers.push(self.rig.start(&["worker"]).await?);
        Ok(())
    }

    fn resume_frozen(&mut self, now: Instant) {
        self.replaced.retain_mut(|(node, frozen_until)| {
            if frozen_until.take_if(|until| *until <= now).is_some() {
                node.process.signal(Signal::CONT);
                node.process.signal(Signal::TERM);
            }
            !node.process.has_ended()
        });
    }

    /// Waits for every node that was replaced to be gone.
    pub(super) async fn await_replaced(&mut self) -> Result<()> {
        self.resume_frozen(Instant::now() + Duration::from_secs(3600));
        for (mut node, _) in std::mem::take(&mut self.replaced) {
            node.process.exit().await?;
        }
        Ok(())
    }

    fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.gateways.iter().map(|(_, node)| node).chain(&self.workers)
    }

    /// The most memory that each node has held, up to its fault if it had one.
    pub(super) fn peaks(&self) -> Vec<u64> {
        self.nodes().map(|node| node.process.peak_memory()).chain(self.peaks.iter().copied()).collect()
    }

    pub(super) async fn footprint(&self) -> Result<Footprint> {
        // Unlike DBSIZE, this leaves out keys that have expired and not been swept yet.
        let redis_keys = self.redis.master.command("KEYS *").await?.lines().count() as u64;
        let redis_bytes = self.redis.master.figure("used_memory").await?;
        let nodes_bytes: u64 = self.nodes().map(|node| node.process.memory()).sum();
        Ok(Footprint {
            redis_keys,
            redis_mb: megabytes(redis_bytes),
            nodes_mb: megabytes(nodes_bytes as f64),
        })
    }
}

/// To one decimal place.
pub(super) fn megabytes(bytes: f64) -> f64 {
    (bytes / 1e5).round() / 10.
}
