//! What every back end promises. Each case runs in memory, on Redis, and on Redis with three shards.

mod keys;
mod queues;
mod store;

use std::time::Duration;

use mcpq_bus::{Bus, Memory, RedisOptions};
use mcpq_loadtests::rig::{PATIENCE, Redis};

const SESSION_IDLE: Duration = Duration::from_secs(3600);

/// Three processes on one bus.
struct Cluster {
    gateway: Bus,
    other_gateway: Bus,
    worker: Bus,
    _redis: Option<Redis>,
}

impl Cluster {
    fn in_memory() -> Self {
        let memory = Memory::new(SESSION_IDLE);
        Self { gateway: memory.join(), other_gateway: memory.join(), worker: memory.join(), _redis: None }
    }

    async fn on_redis(shards: u16) -> Self {
        let redis = Redis::start().await.unwrap();
        let hosts = vec![("127.0.0.1".into(), redis.port)];
        let options = RedisOptions {
            hosts,
            prefix: "test".into(),
            shards,
            session_idle: SESSION_IDLE,
            ..RedisOptions::default()
        };
        let join = async || {
            let bus = Bus::redis(&options).unwrap();
            bus.ready(PATIENCE).await.unwrap();
            bus
        };
        Self { gateway: join().await, other_gateway: join().await, worker: join().await, _redis: Some(redis) }
    }
}

macro_rules! contract {
    ($($case:ident),* $(,)?) => {
        crate::contract!(@ memory, crate::Cluster::in_memory(), $($case),*);
        crate::contract!(@ redis, crate::Cluster::on_redis(1).await, $($case),*);
        crate::contract!(@ sharded, crate::Cluster::on_redis(3).await, $($case),*);
    };
    (@ $backend:ident, $cluster:expr, $($case:ident),*) => {
        mod $backend {$(
            #[tokio::test]
            async fn $case() {
                tokio::time::timeout(crate::PATIENCE, super::$case(&$cluster)).await.expect("the case hangs");
            }
        )*}
    };
}
use contract;
