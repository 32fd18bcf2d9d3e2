//! Watches all of a worker's empty queues on one shard, with one connection and under one lease, so that their readers
//! can sleep.
//!
//! It takes no call, because Redis has one count for all the streams of a read and each queue has its own free slots.
//! It only looks, and wakes the reader of a queue that has anything in it.
//!
//! A sleeping reader's row in its queue's leases is seldom renewed, and holds only for as long as the watcher's lease.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::Value;
use tokio::sync::{Notify, oneshot};

use super::handle::QueueHandle;
use super::lease::{LEASE_LIFE, Lease};
use crate::backend::redis::batch::BATCH_ARGUMENTS;
use crate::backend::redis::connection::fault::{Backoff, Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::{self, Command};
use crate::backend::redis::connection::stream;
use crate::backend::redis::duty::Duty;
use crate::backend::redis::shards::{DedicatedConnection, Inbox, Shard};
use crate::stored::ProcessId;

/// How long a look lasts, and so how often the lease is renewed.
const LOOK: Duration = Duration::from_millis(1800);
/// The first release has a queue's leases expire a minute after it last touched them.
const ROW_LIFE: Duration = Duration::from_secs(60);
const ROW_INTERVAL: Duration = Duration::from_secs(50);

pub(super) struct Watcher {
    inbox: Arc<Inbox>,
    lease_key: String,
    /// By the names of their leases.
    sleepers: Mutex<HashMap<String, Sleeper>>,
    /// The connection of the last reader to fall asleep.
    spare: Mutex<Option<DedicatedConnection>>,
    joined: Notify,
}

struct Sleeper {
    queue: Arc<QueueHandle>,
    alarm: oneshot::Sender<Option<DedicatedConnection>>,
}

impl Watcher {
    pub(super) fn new(inbox: Arc<Inbox>, process: ProcessId) -> Arc<Self> {
        let lease_key = format!("{}{process}", inbox.shard.keys.sleepers());
        Arc::new(Self {
            inbox,
            lease_key,
            sleepers: Mutex::default(),
            spare: Mutex::default(),
            joined: Notify::new(),
        })
    }

    /// Resolves when the reader is needed, with a connection for it if one is free. Cancel-safe.
    pub(super) async fn sleep(
        &self,
        queue: &Arc<QueueHandle>,
        lease: &Lease,
        spare: Option<DedicatedConnection>,
    ) -> Option<DedicatedConnection> {
        let (alarm, woken) = oneshot::channel();
        self.sleepers.lock().insert(lease.name.clone(), Sleeper { queue: queue.clone(), alarm });
        *self.spare.lock() = spare;
        self.joined.notify_one();
        woken.await.ok().flatten()
    }

    /// Writes the row of a reader that is about to sleep.
    pub(super) async fn enrol(&self, queue: &QueueHandle, lease: &Lease, slots: usize) -> Result<(), Fault> {
        self.shard().send::<()>(&self.renewal(), REPLY_TIMEOUT).await?;
        let row = lease.renewal(queue, &lease.sleeping_holder(), slots, ROW_LIFE).arg((true, 0, 0));
        self.shard().send(&row, REPLY_TIMEOUT).await
    }

    fn shard(&self) -> &Shard {
        &self.inbox.shard
    }

    /// Its reply says whether the lease still held.
    fn renewal(&self) -> Command {
        Command::plain("SET").arg((&self.lease_key, 1, "GET", "PX", LEASE_LIFE.as_millis() as u64))
    }

    pub(super) async fn run(self: Arc<Self>) {
        let (mut backoff, mut rows) = (Backoff::default(), Duty::default());
        loop {
            if self.queues().is_empty() {
                self.joined.notified().await;
            } else if let Err(fault) = self.watch(&mut backoff, &mut rows).await {
                tracing::debug!(%fault, "reconnecting to the empty queues");
                self.shard().reset_after(&fault);
                backoff.pause(&fault).await;
                rows = Duty::default();
            }
        }
    }

    /// Those of the readers that still sleep, each with its lease.
    fn queues(&self) -> Vec<(String, Arc<QueueHandle>)> {
        let mut sleepers = self.sleepers.lock();
        sleepers.retain(|_, sleeper| !sleeper.alarm.is_closed());
        sleepers.iter().map(|(lease, sleeper)| (lease.clone(), sleeper.queue.clone())).collect()
    }

    /// Uses one connection, until a reader that wakes takes it, or one falls asleep that the present look leaves out.
    async fn watch(&self, backoff: &mut Backoff, rows: &mut Duty) -> Result<(), Fault> {
        let spare = self.spare.lock().take();
        let mut connection = match spare {
            Some(connection) => connection,
            None => self.shard().dedicated().await?,
        };
        loop {
            let mut joined = std::pin::pin!(self.joined.notified());
            // Those who have joined so far are among the queues.
            if joined.as_mut().enable() {
                continue;
            }
            let queues = self.queues();
            let Some((_, any)) = queues.first() else { return Ok(()) };
            let has_held = connection.send::<Option<u8>>(&self.renewal(), REPLY_TIMEOUT).await?.is_some();
            if rows.is_due(if has_held { ROW_INTERVAL } else { Duration::ZERO }) {
                self.renew_rows(&mut connection, &queues).await?;
            }
            self.inbox.replicas.count(self.shard(), &mut connection, &any.leases).await?;

            let filled = tokio::select! {
                filled = look(&mut connection, &queues, backoff.timeout()) => filled?,
                () = joined => return Ok(()),
            };
            *backoff = Backoff::default();
            if !filled.is_empty() {
                self.wake(
                    |_, sleeper| filled.iter().any(|key| key == sleeper.queue.key.as_bytes()),
                    Some(connection),
                );
                return Ok(());
            }
        }
    }

    /// A reader whose row is gone is woken, and makes it anew.
    async fn renew_rows(
        &self,
        connection: &mut DedicatedConnection,
        queues: &[(String, Arc<QueueHandle>)],
    ) -> Result<(), Fault> {
        for queues in queues.chunks(BATCH_ARGUMENTS / 2) {
            let mut command = script::RENEW_ASLEEP
                .on(queues.iter().map(|(_, queue)| &queue.leases))
                .arg(ROW_LIFE.as_millis() as u64);
            for (lease, _) in queues {
                command.push(lease);
            }
            let gone: Vec<String> = connection.send(&command, REPLY_TIMEOUT).await?;
            self.wake(|lease, _| gone.contains(lease), None);
        }
        Ok(())
    }

    fn wake(
        &self,
        is_needed: impl Fn(&String, &Sleeper) -> bool,
        mut connection: Option<DedicatedConnection>,
    ) {
        for (_, sleeper) in self.sleepers.lock().extract_if(|lease, sleeper| is_needed(lease, sleeper)) {
            let _ = sleeper.alarm.send(connection.take());
        }
    }
}

/// The keys of the queues that have an entry, once any has.
async fn look(
    connection: &mut DedicatedConnection,
    queues: &[(String, Arc<QueueHandle>)],
    timeout: Duration,
) -> Result<Vec<Vec<u8>>, Fault> {
    let keys: Vec<&str> = queues.iter().map(|(_, queue)| &*queue.key).collect();
    let command = Command::plain("XREAD")
        .arg(("COUNT", 1, "BLOCK", LOOK.as_millis() as u64, "STREAMS", &keys))
        .arg(vec!["0"; keys.len()]);
    let reply: Value = connection.send(&command, LOOK + timeout).await?;
    Ok(stream::streams(reply).map(|(key, _)| key).collect())
}
