//! This process's inbox on one shard, and the loop that reads it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use redis::Value;
use tokio::time::Instant;

use super::fault::{Backoff, Fault, PATIENCE};
use super::script::{self, Command};
use super::shard::{Exclusive, Shard};
use super::{Cluster, TICK, stream, tend};
use crate::letter::Letter;
use crate::queue::EntryId;
use crate::{Notice, ProcessId};

/// How long the inbox of a silent process is kept, and how long notices are.
const LIFE: Duration = Duration::from_secs(30);
/// Letters that were read are dropped on every tick, or sooner once they weigh this much.
const TRIM_BYTES: usize = 8 << 20;

pub(super) struct Inbox {
    pub(super) shard: Shard,
    pub(super) key: String,
    pub(super) process_key: String,
    /// Changes when Redis is found to have forgotten this process.
    pub(super) epoch: AtomicU64,
    /// Redis may have lost calls or notices since they were last checked.
    pub(super) disturbed: AtomicBool,
    cursors: Mutex<Cursors>,
}

#[derive(Clone, Copy, Default)]
struct Cursors {
    letters: EntryId,
    /// Under another lineage the inbox is read from its start, since the two servers' ids do not compare.
    lineage: u64,
    /// Any other letter can be read twice without harm.
    relayed: EntryId,
    /// Unset until the first connection, because earlier notices are of no interest.
    notices: Option<EntryId>,
}

impl Inbox {
    pub(super) fn new(shard: Shard, process: ProcessId) -> Self {
        let (key, process_key) = (shard.keys.inbox(process), shard.keys.process(process));
        Self {
            shard,
            key,
            process_key,
            epoch: AtomicU64::new(0),
            disturbed: AtomicBool::new(false),
            cursors: Mutex::default(),
        }
    }

    /// Keeps the inbox alive, or makes it anew.
    pub(super) async fn be_present(&self, new_connection: bool) -> Result<(), Fault> {
        let lineage = self.shard.connect().await?;
        let cursors = {
            let mut cursors = self.cursors.lock();
            if cursors.lineage != lineage {
                *cursors = Cursors {
                    letters: EntryId::default(),
                    relayed: cursors.letters.max(cursors.relayed),
                    lineage,
                    ..*cursors
                };
            }
            *cursors
        };
        let command = script::PRESENCE
            .on([&self.process_key, &self.key, &self.shard.keys.notices()])
            .arg(fastrand::u64(1..))
            .arg(LIFE.as_millis() as u64)
            .arg(cursors.letters.to_string())
            .arg(cursors.notices.unwrap_or_default().to_string())
            .arg(new_connection);
        let (epoch, latest_notice): (u64, String) = self.shard.send(&command, PATIENCE).await?;
        self.cursors.lock().notices.get_or_insert(latest_notice.parse().unwrap_or_default());
        if self.epoch.swap(epoch, Ordering::AcqRel) != epoch || new_connection {
            self.disturbed.store(true, Ordering::Release);
        }
        Ok(())
    }

    pub(super) async fn read(self: Arc<Self>, cluster: Arc<Cluster>) {
        let mut backoff = Backoff::default();
        loop {
            let Err(fault) = self.read_one_connection(&cluster, &mut backoff).await;
            self.shard.distrust(&fault);
            self.shard.set_health(Err(Fault::unreachable(&fault).into()));
            backoff.pause(&fault).await;
        }
    }

    async fn read_one_connection(
        &self,
        cluster: &Arc<Cluster>,
        backoff: &mut Backoff,
    ) -> Result<std::convert::Infallible, Fault> {
        let mut connection = self.shard.exclusive().await?;
        let mut new_connection = true;
        loop {
            self.be_present(std::mem::take(&mut new_connection)).await?;
            let writable = self.shard.send::<()>(&script::WRITABLE.on([&self.key]), PATIENCE).await;
            self.shard.set_health(writable.map_err(Into::into));
            // If the search fails, the next connection is a disturbance of its own.
            if self.disturbed.swap(false, Ordering::AcqRel) {
                tend::find_lost(cluster, self).await?;
                cluster.switchboard.notify(Notice::Resync);
            }
            let (tick, mut bytes) = (Instant::now() + TICK, 0);
            while Instant::now() < tick && bytes < TRIM_BYTES {
                bytes += self.read_once(cluster, &mut connection, backoff.patience()).await?;
                *backoff = Backoff::default();
                // The answers go out before the next read does.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Waits for letters and notices, hands them on, and says how many bytes there were.
    async fn read_once(
        &self,
        cluster: &Cluster,
        connection: &mut Exclusive,
        patience: Duration,
    ) -> Result<usize, Fault> {
        let mut cursors = *self.cursors.lock();
        let command = Command::plain("XREAD")
            .arg(&["COUNT", "256", "BLOCK"])
            .arg(TICK.as_millis() as u64)
            .arg("STREAMS")
            .arg(&self.key);
        let command = match cursors.notices.filter(|_| self.shard.index == 0) {
            Some(notices) => command
                .arg(self.shard.keys.notices())
                .arg(cursors.letters.to_string())
                .arg(notices.to_string()),
            None => command.arg(cursors.letters.to_string()),
        };
        let mut bytes = 0;
        for (key, entries) in stream::streams(connection.send::<Value>(&command, TICK + patience).await?) {
            for (id, payload) in stream::entries(entries) {
                bytes += payload.len();
                if key == self.key.as_bytes() {
                    cursors.letters = id;
                    let is_new =
                        |letter: &Letter| id > cursors.relayed || !matches!(letter, Letter::Relay(_));
                    lines(&payload)
                        .filter_map(|line| cluster.switchboard.seal.decode(line))
                        .filter(is_new)
                        .for_each(|letter| cluster.switchboard.deliver(letter));
                } else {
                    cursors.notices = Some(id);
                    lines(&payload)
                        .filter_map(|line| cluster.switchboard.seal.decode(line))
                        .for_each(|notice| cluster.switchboard.notify(notice));
                }
            }
        }
        *self.cursors.lock() = cursors;
        Ok(bytes)
    }
}

fn lines(payload: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    let ends = memchr::memchr_iter(b'\n', payload).chain([payload.len()]);
    ends.map(move |end| &payload[std::mem::replace(&mut start, end + 1)..end]).filter(|line| !line.is_empty())
}
