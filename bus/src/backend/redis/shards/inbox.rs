//! This process's inbox on one shard.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::replicas::Replicas;
use super::shard::{DedicatedConnection, Shard};
use super::survey::Survey;
use crate::backend::redis::connection::fault::{Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::{self, Command};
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
    pub(crate) waits_for_replicas: bool,
    pub(crate) replicas: Replicas,
    /// What the shard's master was last found to be.
    pub(crate) survey: Mutex<Survey>,
    /// What its clock said, and when.
    clock: Mutex<Option<(SystemTime, Instant)>>,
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

    pub(crate) fn new(shard: Shard, process: ProcessId, waits_for_replicas: bool) -> Self {
        let (key, process_key) = (shard.keys.inbox(process), shard.keys.process(process));
        Self {
            shard,
            key,
            process_key,
            epoch: AtomicU64::new(0),
            needs_resync: AtomicBool::new(false),
            cursors: Mutex::default(),
            waits_for_replicas,
            replicas: Replicas::default(),
            survey: Mutex::default(),
            clock: Mutex::default(),
        }
    }

    /// The time by Redis's clock or, until that has been read, by this machine's.
    pub(crate) fn now(&self) -> SystemTime {
        self.redis_time().unwrap_or_else(SystemTime::now)
    }

    pub(super) fn redis_time(&self) -> Option<SystemTime> {
        self.clock.lock().map(|(time, read)| time + read.elapsed())
    }

    /// Looks at how the master is set up, and logs what is amiss if that is news.
    pub(crate) async fn renew_survey(&self, connection: &mut DedicatedConnection) -> Result<(), Fault> {
        let survey = Survey::take(connection, self.waits_for_replicas).await?;
        if std::mem::replace(&mut *self.survey.lock(), survey.clone()) != survey {
            for concern in survey.concerns() {
                tracing::warn!(shard = self.shard.index, "{concern}");
            }
        }
        Ok(())
    }

    /// Fails wherever a call would be refused: on a replica, or out of memory. It sets a key that is never there.
    pub(crate) async fn check_writable(&self) -> Result<(), Fault> {
        self.shard
            .send(&Command::plain("SET").arg((self.shard.keys.table(""), "", "XX")), REPLY_TIMEOUT)
            .await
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
        let (epoch, latest_notice, millis): (u64, String, u64) =
            self.shard.send(&command, REPLY_TIMEOUT).await?;
        *self.clock.lock() = Some((SystemTime::UNIX_EPOCH + Duration::from_millis(millis), Instant::now()));
        self.cursors.lock().notices.get_or_insert(latest_notice.parse().unwrap_or_default());
        if self.epoch.swap(epoch, Ordering::AcqRel) != epoch || new_connection {
            self.needs_resync.store(true, Ordering::Release);
        }
        Ok(())
    }
}
