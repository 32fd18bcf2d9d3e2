//! The back end on Redis.
//!
//! | Module | Task |
//! |---|---|
//! | `inbox` | One for each shard: reads this process's letters, and the notices |
//! | `submit` | One for each queue that a gateway uses: batches calls in |
//! | `reader` | One for each queue that a worker serves: takes calls, and renews the lease |
//! | `outbox` | One for each queue: batches events and outcomes out |
//! | `tend` | Recovers the calls of dead workers and broken connections |
//!
//! Batches form by taking whatever is ready while the previous one is out, never by waiting.

mod admit;
mod audit;
mod fault;
mod gather;
mod inbox;
mod keys;
mod lane;
mod locator;
mod options;
mod outbox;
mod queues;
mod reader;
mod replicas;
mod script;
mod shard;
mod store;
mod stream;
mod submit;
mod tend;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::inbox::Inbox;
use self::keys::Keys;
use self::lane::Lane;
use self::locator::Locator;
use self::options::Dialer;
pub use self::options::{InvalidTls, RedisOptions};
use self::shard::Shard;
use crate::backend::{Backend, Fallible};
use crate::queue::QueueId;
use crate::seal::Seal;
use crate::switchboard::Switchboard;
use crate::{Bus, SessionId};

/// How often each periodic duty runs, and so how long a blocking read may last.
const TICK: Duration = Duration::from_secs(1);

struct Redis {
    cluster: Arc<Cluster>,
    _tasks: DropGuard,
}

/// What the back end's tasks share.
struct Cluster {
    /// This process's inbox on each shard. The first shard is home to all that is not spread.
    inboxes: Vec<Arc<Inbox>>,
    lanes: RwLock<HashMap<QueueId, Arc<Lane>>>,
    switchboard: Arc<Switchboard>,
    session_idle_ms: u64,
    stop: CancellationToken,
}

impl Bus {
    /// Joins the bus on Redis. Redis need not be up yet: see [`health`](Self::health).
    pub fn redis(options: &RedisOptions) -> Result<Self, InvalidTls> {
        let locator = Arc::new(Locator::new(
            Dialer::new(options)?,
            options.hosts.clone(),
            options.sentinel_master.clone(),
        ));
        let (switchboard, shards) =
            (Switchboard::new(Seal::new(&options.encryption_keys)), options.shards.max(1));
        let shard =
            |index| Shard::new(index, Keys::of_shard(&options.prefix, index, shards), locator.clone());
        let cluster = Arc::new(Cluster {
            inboxes: (0..shards).map(|index| Arc::new(Inbox::new(shard(index), switchboard.id))).collect(),
            lanes: RwLock::default(),
            switchboard: switchboard.clone(),
            session_idle_ms: options.session_idle.as_millis() as u64,
            stop: CancellationToken::new(),
        });
        for inbox in &cluster.inboxes {
            cluster.spawn(inbox.clone().read(cluster.clone()));
        }
        cluster.spawn(cluster.clone().follow_masters(locator));
        cluster.spawn(tend::for_callers(cluster.clone()));
        Ok(Self::new(Redis { _tasks: cluster.stop.clone().drop_guard(), cluster }, switchboard))
    }
}

impl Backend for Redis {
    fn lineage(&self) -> u64 {
        self.cluster.inboxes.iter().map(|inbox| inbox.shard.lineage()).sum()
    }

    fn health(&self) -> Fallible<()> {
        // With another shard down, some calls still work, and unreadiness would stop those too.
        self.cluster.home().health()
    }
}

impl Cluster {
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    fn shards(&self) -> u16 {
        self.inboxes.len() as u16
    }

    fn home(&self) -> &Shard {
        &self.inboxes[0].shard
    }

    fn shard_of_session(&self, session: SessionId) -> &Shard {
        &self.inboxes[session.0.spread_over(self.inboxes.len())].shard
    }

    /// A server's partitions lie on consecutive shards.
    fn inbox_of_name(&self, name: &str, offset: u16) -> &Arc<Inbox> {
        &self.inboxes[usize::from((keys::slot_of(name) + offset) % self.shards())]
    }

    fn lane(self: &Arc<Self>, queue: &QueueId) -> Arc<Lane> {
        let known = self.lanes.read().get(queue).cloned();
        known.unwrap_or_else(|| {
            self.lanes.write().entry(queue.clone()).or_insert_with(|| Lane::open(self, queue)).clone()
        })
    }

    /// Notices a failover even while the old master is still answering.
    async fn follow_masters(self: Arc<Self>, locator: Arc<Locator>) {
        loop {
            tokio::time::sleep(TICK / 2).await;
            if let Ok(layout) = locator.layout().await {
                self.inboxes.iter().for_each(|inbox| drop(inbox.shard.follow(&layout)));
            }
        }
    }
}
