//! The cluster of the fault run, and what is done to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tokio::time::Instant;
use url::Url;

use crate::rig::{Node, Redis, Rig, Signal, free_port};

const GATEWAYS: usize = 2;
const WORKERS: usize = 3;

/// A count for each gateway, which goes up before each kill and again after it.
#[derive(Default)]
pub(super) struct Generations([AtomicU64; GATEWAYS]);

impl Generations {
    pub(super) fn of(&self, gateway: usize) -> u64 {
        self.0[gateway % GATEWAYS].load(Ordering::SeqCst)
    }

    pub(super) fn was_killed_since(&self, gateway: usize, generation: u64) -> bool {
        !generation.is_multiple_of(2) || self.of(gateway) != generation
    }
}

/// What the cluster holds at one moment.
#[derive(Debug, Default, Serialize)]
pub struct Footprint {
    pub redis_keys: u64,
    pub redis_mb: f64,
    pub nodes_mb: f64,
}

pub(super) struct Cluster {
    pub(super) generations: Arc<Generations>,
    rig: Rig,
    redis: Redis,
    random: fastrand::Rng,
    /// Each keeps its address through restarts.
    gateways: Vec<(String, Node)>,
    workers: Vec<Node>,
    /// Nodes that have been replaced: draining, or frozen until the given time and then told to drain.
    replaced: Vec<(Node, Option<Instant>)>,
}

impl Cluster {
    pub(super) async fn start(rig: Rig, redis: Redis, seed: u64) -> Result<Self> {
        let mut cluster = Self {
            generations: Arc::default(),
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
        match self.random.u8(0..10) {
            0..3 => self.replace_gateway().await.map(|()| "gateway killed"),
            3..5 => self.replace_worker(Signal::KILL).await.map(|()| "worker killed"),
            5 => self.replace_worker(Signal::STOP).await.map(|()| "worker frozen"),
            6 => self.replace_worker(Signal::TERM).await.map(|()| "worker drained"),
            _ => self.redis.command("CLIENT KILL TYPE normal").await.map(|_| "Redis connections cut"),
        }
    }

    async fn replace_gateway(&mut self) -> Result<()> {
        let index = self.random.usize(0..GATEWAYS);
        let (address, gateway) = &mut self.gateways[index];
        let generation = &self.generations.0[index];
        generation.fetch_add(1, Ordering::SeqCst);
        gateway.process.signal(Signal::KILL);
        gateway.process.exit().await?;
        generation.fetch_add(1, Ordering::SeqCst);
        *gateway = self.rig.start(&["gateway", "--listen", address]).await?;
        Ok(())
    }

    async fn replace_worker(&mut self, signal: Signal) -> Result<()> {
        let mut worker = self.workers.swap_remove(self.random.usize(0..WORKERS));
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

    pub(super) async fn footprint(&self) -> Result<Footprint> {
        // Unlike DBSIZE, this leaves out keys that have expired and not been swept yet.
        let redis_keys = self.redis.command("KEYS *").await?.lines().count() as u64;
        let redis_bytes = self.redis.figure("used_memory").await?;
        let nodes = self.gateways.iter().map(|(_, node)| node).chain(&self.workers);
        let nodes_bytes: u64 = nodes.map(|node| node.process.memory()).sum();
        Ok(Footprint {
            redis_keys,
            redis_mb: megabytes(redis_bytes),
            nodes_mb: megabytes(nodes_bytes as f64),
        })
    }
}

/// To one decimal place.
fn megabytes(bytes: f64) -> f64 {
    (bytes / 1e5).round() / 10.
}
