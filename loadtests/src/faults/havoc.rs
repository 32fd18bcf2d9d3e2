//! The cluster of the fault run, and what is done to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use tokio::time::Instant;
use url::Url;

use super::Footprint;
use crate::rig::{Node, Redis, Rig, Signal, free_port};

const GATEWAYS: usize = 2;
const WORKERS: usize = 3;

/// A count for each gateway, which goes up before each kill and again after it.
#[derive(Default)]
pub(super) struct Lives([AtomicU64; GATEWAYS]);

impl Lives {
    pub(super) fn of(&self, gateway: usize) -> u64 {
        self.0[gateway % GATEWAYS].load(Ordering::SeqCst)
    }

    pub(super) fn was_killed_since(&self, gateway: usize, life: u64) -> bool {
        !life.is_multiple_of(2) || self.of(gateway) != life
    }
}

pub(super) struct Havoc {
    pub(super) lives: Arc<Lives>,
    rig: Rig,
    redis: Redis,
    random: fastrand::Rng,
    /// Each keeps its address through restarts.
    gateways: Vec<(String, Node)>,
    workers: Vec<Node>,
    /// Nodes that have been replaced: draining, or frozen until the given time and then told to drain.
    leaving: Vec<(Node, Option<Instant>)>,
}

impl Havoc {
    pub(super) async fn start(rig: Rig, redis: Redis, seed: u64) -> Result<Self> {
        let (gateways, workers, leaving) = (Vec::new(), Vec::new(), Vec::new());
        let mut havoc = Self {
            lives: Arc::default(),
            rig,
            redis,
            random: fastrand::Rng::with_seed(seed),
            gateways,
            workers,
            leaving,
        };
        for _ in 0..WORKERS {
            havoc.workers.push(havoc.rig.start(&["worker"]).await?);
        }
        for address in (0..GATEWAYS).map(|_| format!("127.0.0.1:{}", free_port())) {
            let gateway = havoc.rig.start(&["gateway", "--listen", &address]).await?;
            gateway.await_servers(1, WORKERS as u64).await?;
            havoc.gateways.push((address, gateway));
        }
        Ok(havoc)
    }

    pub(super) fn urls(&self) -> Result<Vec<Url>> {
        self.gateways.iter().map(|(address, _)| Ok(format!("http://{address}/mcp").parse()?)).collect()
    }

    /// Waits for about `interval`, does one thing at random, and names it.
    pub(super) async fn strike(&mut self, interval: Duration) -> Result<&'static str> {
        tokio::time::sleep(interval.mul_f64(0.5 + self.random.f64())).await;
        self.thaw(Instant::now());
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
        let ((address, gateway), life) = (&mut self.gateways[index], &self.lives.0[index]);
        life.fetch_add(1, Ordering::SeqCst);
        gateway.process.signal(Signal::KILL);
        gateway.process.exit().await?;
        life.fetch_add(1, Ordering::SeqCst);
        *gateway = self.rig.start(&["gateway", "--listen", address]).await?;
        Ok(())
    }

    async fn replace_worker(&mut self, signal: Signal) -> Result<()> {
        let mut worker = self.workers.swap_remove(self.random.usize(0..WORKERS));
        worker.process.signal(signal);
        // Some freezes end before the lease does, and some after.
        let frozen_until = (signal == Signal::STOP)
            .then(|| Instant::now() + Duration::from_millis(self.random.u64(1_000..12_000)));
        self.leaving.push((worker, frozen_until));
        self.workers.push(self.rig.start(&["worker"]).await?);
        Ok(())
    }

    fn thaw(&mut self, now: Instant) {
        self.leaving.retain_mut(|(node, frozen_until)| {
            if frozen_until.take_if(|until| *until <= now).is_some() {
                node.process.signal(Signal::CONT);
                node.process.signal(Signal::TERM);
            }
            !node.process.has_ended()
        });
    }

    /// Waits for every node that was replaced to be gone.
    pub(super) async fn recover(&mut self) -> Result<()> {
        self.thaw(Instant::now() + Duration::from_secs(3600));
        for (mut node, _) in std::mem::take(&mut self.leaving) {
            node.process.exit().await?;
        }
        Ok(())
    }

    pub(super) async fn footprint(&self) -> Result<Footprint> {
        let nodes = self.gateways.iter().map(|(_, node)| node).chain(&self.workers);
        Ok(Footprint {
            // Unlike DBSIZE, this leaves out keys that have expired and not been swept yet.
            redis_keys: self.redis.command("KEYS *").await?.lines().count() as u64,
            redis_mb: (self.redis.figure("used_memory").await? / 1e5).round() / 10.,
            nodes_mb: (nodes.map(|node| node.process.memory()).sum::<u64>() as f64 / 1e5).round() / 10.,
        })
    }
}
