//! The shards that keys are spread over, and which of them holds what.

pub(super) mod admission;
mod headroom;
mod inbox;
mod keys;
mod replicas;
mod shard;
mod survey;
pub(super) mod tables;

use std::sync::Arc;

pub(super) use self::headroom::Reservation;
pub(super) use self::inbox::Inbox;
use self::keys::Keys;
pub(super) use self::shard::{BRIEF_OUTAGE, DedicatedConnection, RETRY_BUDGET, Shard};
use super::TICK;
use super::connection::{Dialer, InvalidTls, Locator, RedisOptions};
use crate::stored::{ProcessId, QueueId, SessionId};

/// The first shard is home to all that is not spread.
pub(super) struct Shards {
    /// This process's inbox on each shard, with the shard itself.
    pub(super) inboxes: Vec<Arc<Inbox>>,
    pub(super) session_idle_ms: u64,
    locator: Arc<Locator>,
}

impl Shards {
    pub(super) fn new(options: &RedisOptions, process: ProcessId) -> Result<Self, InvalidTls> {
        let dialer = Dialer::new(options)?;
        let locator = Arc::new(Locator::new(dialer, options.hosts.clone(), options.sentinel_master.clone()));
        let count = options.shards.max(1);
        let inbox = |index| {
            let shard =
                Shard::new(index, Keys::of_shard(&options.prefix, index, count), locator.clone(), options);
            Arc::new(Inbox::new(shard, process, !options.ignores_replicas))
        };
        let inboxes = (0..count).map(inbox).collect();
        Ok(Self { inboxes, session_idle_ms: options.session_idle.as_millis() as u64, locator })
    }

    pub(crate) fn set_logins(&self, options: &RedisOptions) {
        self.locator.dialer.set_logins(options);
        // A pool would go on making connections with the old ones.
        for shard in self.iter() {
            shard.redial();
        }
    }

    pub(super) fn count(&self) -> u16 {
        self.inboxes.len() as u16
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &Shard> {
        self.inboxes.iter().map(|inbox| &inbox.shard)
    }

    pub(super) fn home(&self) -> &Shard {
        &self.inboxes[0].shard
    }

    pub(super) fn get(&self, index: u16) -> Option<&Shard> {
        self.inboxes.get(usize::from(index)).map(|inbox| &inbox.shard)
    }

    pub(super) fn of_session(&self, session: SessionId) -> &Shard {
        &self.inboxes[session.0.spread_over(self.inboxes.len())].shard
    }

    pub(super) fn of_name(&self, name: &str) -> &Shard {
        &self.inbox_at(name, 0).shard
    }

    /// A server's partitions lie on consecutive shards.
    pub(super) fn inbox_beside(&self, queue: &QueueId) -> &Arc<Inbox> {
        self.inbox_at(queue.server.as_str(), queue.partition)
    }

    fn inbox_at(&self, name: &str, offset: u16) -> &Arc<Inbox> {
        &self.inboxes[usize::from((keys::slot_of(name) + offset) % self.count())]
    }

    /// Notices a failover even while the old master is still answering.
    pub(super) async fn follow_masters(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TICK / 2).await;
            let Ok(layout) = self.locator.layout().await else { continue };
            for shard in self.iter() {
                // A slot that no node serves shows when the shard is next used.
                let _ = shard.follow(&layout);
            }
        }
    }
}
