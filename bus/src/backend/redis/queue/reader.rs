//! Takes calls from one queue, under a lease that this same loop renews. While the queue is empty, it sleeps.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mcpq_protocol::{Failure, Reason};
use redis::Value;
use tokio::time::Instant;

use super::download::Download;
use super::handle::QueueHandle;
use super::lease::{LEASE_LIFE, Lease};
use super::recovery;
use super::watcher::Watcher;
use crate::backend::outbox::Receipt;
use crate::backend::redis::TICK;
use crate::backend::redis::connection::fault::{Backoff, Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::{self, Command};
use crate::backend::redis::connection::stream;
use crate::backend::redis::connection::window::Window;
use crate::backend::redis::shards::{DedicatedConnection, Shard};
use crate::backend::slots::{ClaimedCall, ConsumerSlots};
use crate::concern::Concern;
use crate::routing::Router;
use crate::share::movable;
use crate::stored::{Call, Enqueued, EntryId};

/// A reader sleeps once its queue has been empty for this long.
const QUIET: Duration = Duration::from_secs(5);
/// Being awake keeps a queue's keys from expiring, which they do after a day.
const LONGEST_SLEEP: Duration = Duration::from_secs(6 * 3600);
const CLOSING_POLL: Duration = Duration::from_millis(5);

pub(crate) struct QueueReader {
    process: Arc<Router>,
    queue: Arc<QueueHandle>,
    slots: Arc<ConsumerSlots>,
    lease: Lease,
    /// Its two loops run in one task, and tell each other by these when they can stop.
    is_collecting: AtomicBool,
    is_falling_asleep: AtomicBool,
}

/// A connection on which calls are claimed, and what is known through it.
struct ConsumerConnection {
    connection: DedicatedConnection,
    /// `None` until the lease has been renewed on it.
    renewal: Option<Renewal>,
    /// Whether calls may be waiting in lanes.
    has_turns: bool,
}

/// What is carried from one connection to the next.
#[derive(Default)]
struct Progress {
    /// The last entry that any connection received.
    highest: EntryId,
    takings: u64,
    /// Since when the queue has been found empty.
    empty_since: Option<Instant>,
    /// Whether the calls of the latest taking of turns are yet to start.
    is_taking: bool,
    window: Window,
    backoff: Backoff,
}

#[derive(Clone, Copy)]
struct Renewal {
    sent: Instant,
    /// What Redis's clock said.
    redis_time: Duration,
    /// The slots that it declared.
    slots: usize,
}

impl ConsumerConnection {
    async fn open(shard: &Shard, given: Option<DedicatedConnection>) -> Result<Self, Fault> {
        let connection = match given {
            Some(connection) => connection,
            None => shard.dedicated().await?,
        };
        Ok(Self { connection, renewal: None, has_turns: false })
    }
}

impl QueueReader {
    pub(crate) fn new(process: Arc<Router>, queue: Arc<QueueHandle>, slots: Arc<ConsumerSlots>) -> Self {
        Self {
            lease: Lease::new(process.id),
            process,
            queue,
            slots,
            is_collecting: false.into(),
            is_falling_asleep: false.into(),
        }
    }

    /// Runs until the slots are closed and Redis has confirmed the end of every call taken.
    pub(super) async fn run(&self, watcher: &Watcher) {
        let (mut progress, mut connection) = (Progress::default(), None);
        while !self.is_done() {
            connection = self.sleep(watcher, connection).await;
            progress.empty_since = None;
            self.is_falling_asleep.store(false, Ordering::Relaxed);
            let read = async {
                let connection = self.read(connection, &mut progress).await;
                self.slots.collect.notify_one();
                connection
            };
            (connection, ()) = tokio::join!(read, self.recover_and_collect());
        }

        // The pace goes too, since it may be of other settings. Any other worker gives its own within a tick.
        let end_lease = Command::plain("HDEL").arg((&self.queue.leases, &self.lease.name, "pace"));
        let _ = self.queue.shard().query::<()>(&end_lease).await;
        // A connection may have broken at the last moment, and only this reader knows what never started.
        let _ = recovery::recover_orphans(&self.queue, self.process.id, Some(&self.lease)).await;
        while !self.is_done() {
            tokio::time::sleep(CLOSING_POLL).await;
        }
    }

    /// Returns once there is something to do. Each way it may pass on a connection.
    async fn sleep(
        &self,
        watcher: &Watcher,
        connection: Option<DedicatedConnection>,
    ) -> Option<DedicatedConnection> {
        let capacity = self.slots.capacity();
        watcher.enrol(&self.queue, &self.lease, capacity).await.ok()?;
        tokio::select! {
        connection = watcher.sleep(&self.queue, &self.lease, connection) => connection,
        () = self.slots.until(|| self.slots.capacity() != capacity || self.slots.is_closed()) => None,
        () = tokio::time::sleep(LONGEST_SLEEP) => None,
        }
    }

    fn is_done(&self) -> bool {
        self.slots.is_finished() && self.holds_nothing()
    }

    fn holds_nothing(&self) -> bool {
        !self.queue.held.lock().values().any(|holder| self.lease.owns(holder))
    }

    fn is_stopping(&self) -> bool {
        self.is_falling_asleep.load(Ordering::Relaxed) || self.is_done()
    }

    /// Reads new calls, on one connection after another. Gives the last, if it has stopped in order to sleep.
    async fn read(
        &self,
        mut given: Option<DedicatedConnection>,
        progress: &mut Progress,
    ) -> Option<DedicatedConnection> {
        while !self.is_done() {
            let fault = match ConsumerConnection::open(self.queue.shard(), given.take()).await {
                Err(fault) => fault,
                Ok(mut consumer) => {
                    let holder = self.lease.new_holder();
                    let Err(fault) = self.read_on(&mut consumer, &holder, progress).await else {
                        return Some(consumer.connection);
                    };
                    if consumer.renewal.is_some() {
                        self.lease.note_broken(holder, progress.highest);
                    }
                    self.queue.shard().reset_after(&fault);
                    fault
                }
            };
            tracing::debug!(queue = %self.queue.id, %fault, "reconnecting to the queue");
            progress.window.note_failure();
            progress.backoff.pause(&fault).await;
        }
        None
    }

    async fn read_on(
        &self,
        consumer: &mut ConsumerConnection,
        holder: &Arc<str>,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        while !self.is_done() {
            let capacity = self.slots.capacity();
            if consumer.renewal.is_none_or(|last| last.sent.elapsed() >= TICK || last.slots != capacity) {
                self.renew(consumer, holder, capacity, progress).await?;
                let is_quiet = progress.empty_since.is_some_and(|since| since.elapsed() >= QUIET);
                if is_quiet && self.holds_nothing() && !self.is_collecting.load(Ordering::Relaxed) {
                    self.is_falling_asleep.store(true, Ordering::Relaxed);
                    break;
                }
            }

            let count = self.slots.room().min(progress.window.count());
            if count > 0 {
                if consumer.has_turns {
                    self.take_turns(consumer, holder, count, progress).await?;
                } else {
                    self.take_new(consumer, holder, count, progress).await?;
                }
                progress.backoff = Backoff::default();
                // The calls go out before the next read does.
                tokio::task::yield_now().await;
            } else if self.slots.is_finished() {
                tokio::time::sleep(CLOSING_POLL).await;
            } else {
                let _ = tokio::time::timeout(TICK, self.slots.await_room()).await;
            }
        }
        Ok(())
    }

    async fn renew(
        &self,
        consumer: &mut ConsumerConnection,
        holder: &str,
        slots: usize,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        let (queue, sent) = (&self.queue, Instant::now());
        let is_first = consumer.renewal.is_none();
        let command = self
            .lease
            .renewal(queue, holder, slots, LEASE_LIFE)
            .arg(is_first)
            .arg(if progress.is_taking { progress.takings } else { 0 })
            .arg(self.slots.pace().as_micros() as u64);
        let renewed: Option<(u64, usize, usize)> = consumer.connection.send(&command, REPLY_TIMEOUT).await?;
        let (millis, lanes, calls) = renewed.ok_or_else(lease_lost)?;
        progress.empty_since = (calls == 0).then(|| progress.empty_since.unwrap_or(sent));
        consumer.renewal = Some(Renewal { sent, redis_time: Duration::from_millis(millis), slots });
        consumer.has_turns = lanes > 0;
        progress.is_taking = false;
        if is_first {
            // The previous connection may have left calls behind.
            self.slots.collect.notify_one();
        }
        self.count_replicas(consumer).await
    }

    async fn count_replicas(&self, consumer: &mut ConsumerConnection) -> Result<(), Fault> {
        let inbox = &self.queue.inbox;
        inbox.replicas.count(&inbox.shard, &mut consumer.connection, &self.queue.leases).await
    }

    /// Waits for calls that nobody has read and starts them, or for word that calls are waiting in lanes.
    async fn take_new(
        &self,
        consumer: &mut ConsumerConnection,
        holder: &Arc<str>,
        count: usize,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        let command = Command::plain("XREADGROUP")
            .arg(("GROUP", "workers", &**holder, "COUNT", count, "BLOCK", TICK.as_millis() as u64))
            .arg(("STREAMS", &self.queue.key, &self.queue.turns, ">", ">"));
        let reply = consumer.connection.send(&command, TICK + progress.backoff.timeout()).await?;
        let mut calls = Vec::new();
        for (key, entries) in stream::streams(reply) {
            if key == self.queue.key.as_bytes() {
                calls = self.decode_all(entries, holder, &mut progress.window);
            } else {
                consumer.has_turns = true;
            }
        }

        progress.empty_since.take_if(|_| !calls.is_empty());
        let last = calls.last().map(|(receipt, _)| receipt.entry).unwrap_or_default();
        // An entry that is not past all earlier ones was delivered before, and Redis has forgotten that.
        let is_repeat =
            |(receipt, call): &mut (Receipt, Call)| receipt.entry <= progress.highest && !call.retry_safe;
        let repeated: Vec<_> = calls.extract_if(.., is_repeat).collect();
        self.start(consumer, calls).await?;
        for (receipt, call) in repeated {
            recovery::abandon(&self.queue, &receipt, &call);
        }
        progress.highest = progress.highest.max(last);
        Ok(())
    }

    async fn take_turns(
        &self,
        consumer: &mut ConsumerConnection,
        holder: &Arc<str>,
        count: usize,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        let queue = &self.queue;
        progress.takings += 1;
        progress.is_taking = true;
        let command = script::TAKE_TURNS
            .on([
                &queue.key,
                &queue.leases,
                &queue.line,
                &queue.turns,
                &queue.shard().keys.taken(&self.lease.name),
            ])
            .arg((&self.lease.name, &**holder, count, progress.takings));
        let taken: Option<(Value, bool)> =
            consumer.connection.send(&command, TICK + progress.backoff.timeout()).await?;
        let (entries, has_more) = taken.ok_or_else(lease_lost)?;
        consumer.has_turns = has_more;

        let calls = self.decode_all(entries, holder, &mut progress.window);
        let last = calls.iter().map(|(receipt, _)| receipt.entry).max().unwrap_or_default();
        self.start(consumer, calls).await?;
        progress.is_taking = false;
        progress.highest = progress.highest.max(last);
        Ok(())
    }

    fn decode_all(&self, entries: Value, holder: &Arc<str>, window: &mut Window) -> Vec<(Receipt, Call)> {
        let entries: Vec<(EntryId, Vec<u8>)> = stream::entries(entries).collect();
        window.note_read(entries.len(), entries.iter().map(|(_, payload)| payload.len()).sum());
        entries.into_iter().filter_map(|(entry, payload)| self.decode(entry, 1, &payload, holder)).collect()
    }

    fn decode(
        &self,
        entry: EntryId,
        attempt: u32,
        payload: &[u8],
        holder: &Arc<str>,
    ) -> Option<(Receipt, Call)> {
        // One that cannot be read stays where it is, until its gateway withdraws it at its deadline.
        let Enqueued(id, call, parcel) = self.queue.decode(payload)?;
        Some((Receipt { call: id, entry, holder: holder.clone(), attempt, parcel }, call))
    }

    /// Starts all of the calls, or none.
    async fn start(
        &self,
        consumer: &mut ConsumerConnection,
        mut calls: Vec<(Receipt, Call)>,
    ) -> Result<(), Fault> {
        let inbox = &self.queue.inbox;
        if inbox.waits_for_replicas && calls.iter().any(|(_, call)| !call.retry_safe) {
            if inbox.survey.lock().cannot_wait {
                for (receipt, call) in calls.extract_if(.., |(_, call)| !call.retry_safe) {
                    let refusal = Failure::not_run(Reason::Unavailable, Concern::CannotWait.to_string());
                    recovery::end(&self.queue, &receipt, &call, refusal.into());
                }
            } else {
                inbox.replicas.confirm(&inbox.shard, &mut consumer.connection, &self.queue.leases).await?;
            }
        }
        // After a freeze, their callers may have been told that the worker is gone.
        let Some(renewal) = consumer.renewal.filter(|renewal| renewal.sent.elapsed() < LEASE_LIFE) else {
            return Err(Fault::refused("the lease has lapsed"));
        };
        let now = renewal.redis_time + renewal.sent.elapsed();
        let holds = calls.iter().map(|(receipt, _)| (receipt.entry, receipt.holder.clone()));
        self.queue.held.lock().extend(holds);
        for (receipt, call) in calls {
            let waited = now.saturating_sub(Duration::from_millis(receipt.entry.0));
            let (queue, slot) = (self.queue.clone(), self.slots.take());
            if let Some(parcel) = receipt.parcel {
                let budget = self.process.budgets.calls.clone();
                tokio::spawn(movable(Download { queue, budget, slot, receipt, call, waited }.run(parcel)));
            } else {
                self.slots.deliver(ClaimedCall {
                    call: Arc::new(call),
                    receipt,
                    waited,
                    outbox: queue,
                    slot,
                    charge: None,
                });
            }
        }
        Ok(())
    }

    /// Recovers orphaned calls, and collects those that were returned or handed to this worker.
    async fn recover_and_collect(&self) {
        // A connection of its own, because `WAIT` blocks.
        let mut consumer = None;
        let mut window = Window::default();
        while !self.is_stopping() {
            let recovered = recovery::recover_orphans(&self.queue, self.process.id, Some(&self.lease)).await;
            if recovered.unwrap_or(0) == 0 {
                let _ = tokio::time::timeout(TICK, self.slots.collect.notified()).await;
                continue;
            }
            if self.is_falling_asleep.load(Ordering::Relaxed) {
                break;
            }
            self.is_collecting.store(true, Ordering::Relaxed);
            let collected = self.collect(&mut consumer, &mut window).await;
            self.is_collecting.store(false, Ordering::Relaxed);
            match collected {
                Ok(true) => continue,
                Ok(false) => {}
                Err(_) => {
                    consumer = None;
                    window.note_failure();
                }
            }
            tokio::select! {
                () = self.slots.collect.notified() => {}
                () = self.slots.until(|| self.slots.room() > 0), if self.slots.room() == 0 => {}
                () = tokio::time::sleep(TICK) => {}
            }
        }
    }

    /// Says whether it got any.
    async fn collect(
        &self,
        consumer: &mut Option<ConsumerConnection>,
        window: &mut Window,
    ) -> Result<bool, Fault> {
        if self.slots.capacity() == 0 {
            return Ok(false);
        }
        let consumer = match consumer {
            Some(consumer) => consumer,
            None => consumer.insert(ConsumerConnection::open(self.queue.shard(), None).await?),
        };
        self.count_replicas(consumer).await?;
        let sent = Instant::now();
        let (seconds, micros): (u64, u64) =
            consumer.connection.send(&Command::plain("TIME"), REPLY_TIMEOUT).await?;
        let redis_time = Duration::from_millis(seconds * 1000 + micros / 1000);
        consumer.renewal = Some(Renewal { sent, redis_time, slots: 0 });

        let holder = self.lease.new_holder();
        let collected = self.collect_as(&holder, consumer, window).await;
        if collected.is_err() {
            self.lease.note_broken(holder, EntryId::default());
        }
        collected
    }

    async fn collect_as(
        &self,
        holder: &Arc<str>,
        consumer: &mut ConsumerConnection,
        window: &mut Window,
    ) -> Result<bool, Fault> {
        // At least one, or a worker that new calls keep full would never take an older one.
        let least = usize::from(!self.slots.is_overfull());
        let room = self.slots.room().clamp(least, window.count());
        let command =
            script::COLLECT.on([&self.queue.key]).arg((&**holder, self.process.id.to_string(), room));
        let rows: Vec<(String, u32, Vec<u8>)> = consumer.connection.send(&command, REPLY_TIMEOUT * 2).await?;
        window.note_read(rows.len(), rows.iter().map(|(.., payload)| payload.len()).sum());
        let calls = rows.iter().filter_map(|(entry, attempt, payload)| {
            self.decode(entry.parse().ok()?, *attempt, payload, holder)
        });
        self.start(consumer, calls.collect()).await?;
        Ok(!rows.is_empty())
    }
}

fn lease_lost() -> Fault {
    Fault::refused("the lease was lost")
}
