//! This process's inbox on one shard.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::shard::Shard;
use crate::backend::redis::connection::fault::{Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script;
use crate::stored::{EntryId, ProcessId};

pub(crate) struct Inbox {
    pub(crate) shard: Shard,
    pub(crate) key: String,
    pub(crate) process_key: String,
    /// Changes when Redis is found to have forgotten this process.
    pub(crate) epoch: AtomicU64,
    /// Redis may have lost calls or notices since they were last checked.
    pub(crate) needs_resync: AtomicBool,
    pub(crate) cursors: Mutex<Cursors>,
}

/// How far the inbox and the notices have been read.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursors {
    pub(crate) messages: EntryId,
    /// Under another incarnation the inbox is read from its start, since the two servers' ids do not compare.
    incarnation: u64,
    /// Relays up to here have been passed on. Any other message can be read twice without harm.
    pub(crate) relayed: EntryId,
    /// Unset until the first connection, because earlier notices are of no interest.
    pub(crate) notices: Option<EntryId>,
}

impl Inbox {
    /// How long the inbox of a silent process is kept, and how long notices are.
    pub(crate) const LIFE: Duration = Duration::from_secs(30);

    pub(crate) fn new(shard: Shard, process: ProcessId) -> Self {
        let (key, process_key) = (shard.keys.inbox(process), shard.keys.process(process));
        Self {
            shard,
            key,
            process_key,
            epoch: AtomicU64::new(0),
            needs_resync: AtomicBool::new(false),
            cursors: Mutex::default(),
        }
    }

    /// Keeps the inbox alive, or makes it anew.
    pub(crate) async fn register(&self, new_connection: bool) -> Result<(), Fault> {
        let incarnation = self.shard.connect().await?;
        let cursors = {
            let mut cursors = self.cursors.lock();
            if cursors.incarnation != incarnation {
                *cursors = Cursors {
                    messages: EntryId::default(),
                    relayed: cursors.messages.max(cursors.relayed),
                    incarnation,
                    ..*cursors
                };
            }
            *cursors
        };
        let command = script::PRESENCE
            .on([&self.process_key, &self.key, &self.shard.keys.notices()])
            .arg(fastrand::u64(1..))
            .arg(Self::LIFE.as_millis() as u64)
            .arg(cursors.messages.to_string())
            .arg(cursors.notices.unwrap_or_default().to_string())
            .arg(new_connection);
        let (epoch, latest_notice): (u64, String) = self.shard.send(&command, REPLY_TIMEOUT).await?;
        self.cursors.lock().notices.get_or_insert(latest_notice.parse().unwrap_or_default());
        if self.epoch.swap(epoch, Ordering::AcqRel) != epoch || new_connection {
            self.needs_resync.store(true, Ordering::Release);
        }
        Ok(())
    }
}
