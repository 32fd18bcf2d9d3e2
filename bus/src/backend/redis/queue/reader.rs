//! Takes calls from one queue, under a lease that this same loop renews.

use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::{Failure, Reason};
use redis::Value;
use tokio::time::Instant;

use super::batch::BATCH_CALLS;
use super::handle::QueueHandle;
use super::lease::Lease;
use super::recovery;
use super::replicas::Replicas;
use crate::backend::outbox::Receipt;
use crate::backend::redis::TICK;
use crate::backend::redis::connection::fault::{Backoff, Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::{self, Command};
use crate::backend::redis::connection::stream;
use crate::backend::redis::shards::{DedicatedConnection, Shard};
use crate::backend::slots::ConsumerSlots;
use crate::concern::Concern;
use crate::stored::{Call, CallId, EntryId, ProcessId};

/// Long enough to notice a silent connection and make a new one, and short enough to have a dead
/// worker's calls answered within 10 s.
const LEASE_LIFE: Duration = Duration::from_secs(6);
const CLOSING_POLL: Duration = Duration::from_millis(5);

pub(crate) struct QueueReader {
    process: ProcessId,
    queue: Arc<QueueHandle>,
    slots: Arc<ConsumerSlots>,
    lease: Lease,
}

/// A connection on which calls are claimed, and what is known through it.
struct ConsumerConnection {
    connection: DedicatedConnection,
    replicas: Replicas,
    /// `None` until the lease has been renewed on it.
    renewal: Option<Renewal>,
    last_received: EntryId,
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
    async fn open(shard: &Shard) -> Result<Self, Fault> {
        let connection = shard.dedicated().await?;
        Ok(Self {
            connection,
            replicas: Replicas::default(),
            renewal: None,
            last_received: EntryId::default(),
        })
    }
}

impl QueueReader {
    pub(crate) fn new(process: ProcessId, queue: Arc<QueueHandle>, slots: Arc<ConsumerSlots>) -> Self {
        Self { process, queue, slots, lease: Lease::new(process) }
    }

    /// Runs until the slots are closed and Redis has confirmed the end of every call taken.
    pub(crate) async fn run(&self) {
        let read = async {
            self.read().await;
            self.slots.collect.notify_one();
        };
        tokio::join!(read, self.recover_and_collect());
        let end_lease = Command::plain("HDEL").arg((&self.queue.leases, &self.lease.name));
        let _ = self.queue.shard().query::<()>(&end_lease).await;
        // A connection may have broken at the last moment, and only this reader knows what never started.
        let _ = recovery::recover_orphans(&self.queue, self.process, Some(&self.lease)).await;
        while !self.is_done() {
            tokio::time::sleep(CLOSING_POLL).await;
        }
    }

    fn is_done(&self) -> bool {
        self.slots.is_finished() && !self.queue.held.lock().values().any(|holder| self.lease.owns(holder))
    }

    /// Reads new calls, on one connection after another.
    async fn read(&self) {
        let mut backoff = Backoff::default();
        // The last entry that any earlier connection received.
        let mut highest = EntryId::default();
        while !self.is_done() {
            let fault = match ConsumerConnection::open(self.queue.shard()).await {
                Err(fault) => fault,
                Ok(mut consumer) => {
                    let holder = self.lease.new_holder();
                    let Err(fault) = self.read_on(&mut consumer, &holder, highest, &mut backoff).await else {
                        return;
                    };
                    highest = highest.max(consumer.last_received);
                    if consumer.renewal.is_some() {
                        self.lease.note_broken(holder, highest);
                    }
                    self.queue.shard().reset_after(&fault);
                    fault
                }
            };
            tracing::debug!(queue = %self.queue.id, %fault, "reconnecting to the queue");
            backoff.pause(&fault).await;
        }
    }

    async fn read_on(
        &self,
        consumer: &mut ConsumerConnection,
        holder: &Arc<str>,
        highest: EntryId,
        backoff: &mut Backoff,
    ) -> Result<(), Fault> {
        while !self.is_done() {
            let capacity = self.slots.capacity();
            if consumer.renewal.is_none_or(|last| last.sent.elapsed() >= TICK || last.slots != capacity) {
                self.renew(consumer, holder, capacity).await?;
            }
            let room = self.slots.room();
            if room > 0 {
                let command = Command::plain("XREADGROUP")
                    .arg(("GROUP", "workers", &**holder, "COUNT", room.min(BATCH_CALLS)))
                    .arg(("BLOCK", TICK.as_millis() as u64, "STREAMS", &self.queue.key, ">"));
                let reply = consumer.connection.send(&command, TICK + backoff.timeout()).await?;
                self.take(reply, consumer, holder, highest).await?;
                *backoff = Backoff::default();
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
    ) -> Result<(), Fault> {
        let sent = Instant::now();
        let is_first = consumer.renewal.is_none();
        let arguments = (&self.lease.name, holder, slots, LEASE_LIFE.as_millis() as u64, is_first);
        let command = script::RENEW.on([&self.queue.key, &self.queue.leases]).arg(arguments);
        let millis: Option<u64> = consumer.connection.send(&command, REPLY_TIMEOUT).await?;
        let millis = millis.ok_or_else(|| Fault::refused("the lease was lost"))?;
        consumer.renewal = Some(Renewal { sent, redis_time: Duration::from_millis(millis), slots });
        if is_first {
            // The previous connection may have left calls behind.
            self.slots.collect.notify_one();
        }
        consumer.replicas.count(&mut consumer.connection).await
    }

    /// Starts the calls in a reply to `XREADGROUP`.
    async fn take(
        &self,
        reply: Value,
        consumer: &mut ConsumerConnection,
        holder: &Arc<str>,
        highest: EntryId,
    ) -> Result<(), Fault> {
        let entries = stream::streams(reply).flat_map(|(_, entries)| stream::entries(entries));
        let calls = entries.filter_map(|(entry, payload)| self.decode(entry, 1, &payload, holder));
        // An entry that is not past all earlier ones was delivered before, and Redis has forgotten that.
        let (repeated, calls): (Vec<_>, Vec<_>) =
            calls.partition(|(receipt, call)| receipt.entry <= highest && !call.retry_safe);
        let last = repeated.iter().chain(&calls).map(|(receipt, _)| receipt.entry).max();
        self.start(consumer, calls).await?;
        for (receipt, call) in repeated {
            recovery::abandon(&self.queue, &receipt, &call);
        }
        if let Some(last) = last {
            consumer.last_received = last;
        }
        Ok(())
    }

    fn decode(
        &self,
        entry: EntryId,
        attempt: u32,
        payload: &[u8],
        holder: &Arc<str>,
    ) -> Option<(Receipt, Call)> {
        // One that cannot be read stays where it is, until its gateway withdraws it at its deadline.
        let (id, call): (CallId, Call) = self.queue.seal.decode(payload)?;
        Some((Receipt { call: id, entry, holder: holder.clone(), attempt }, call))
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
                consumer.replicas.confirm(&mut consumer.connection, &self.queue).await?;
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
            self.slots.deliver(Arc::new(call), receipt, waited, self.queue.clone());
        }
        Ok(())
    }

    /// Recovers orphaned calls, and collects those that were returned or handed to this worker.
    async fn recover_and_collect(&self) {
        // A connection of its own, because `WAIT` blocks.
        let mut consumer = None;
        while !self.is_done() {
            let recovered = recovery::recover_orphans(&self.queue, self.process, Some(&self.lease)).await;
            if recovered.unwrap_or(0) == 0 {
                let _ = tokio::time::timeout(TICK, self.slots.collect.notified()).await;
                continue;
            }
            match self.collect(&mut consumer).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(_) => consumer = None,
            }
            tokio::select! {
                () = self.slots.collect.notified() => {}
                () = self.slots.until(|| self.slots.room() > 0), if self.slots.room() == 0 => {}
                () = tokio::time::sleep(TICK) => {}
            }
        }
    }

    /// Says whether it got any.
    async fn collect(&self, consumer: &mut Option<ConsumerConnection>) -> Result<bool, Fault> {
        if self.slots.capacity() == 0 {
            return Ok(false);
        }
        let consumer = match consumer {
            Some(consumer) => consumer,
            None => consumer.insert(ConsumerConnection::open(self.queue.shard()).await?),
        };
        consumer.replicas.count(&mut consumer.connection).await?;
        let sent = Instant::now();
        let (seconds, micros): (u64, u64) =
            consumer.connection.send(&Command::plain("TIME"), REPLY_TIMEOUT).await?;
        let redis_time = Duration::from_millis(seconds * 1000 + micros / 1000);
        consumer.renewal = Some(Renewal { sent, redis_time, slots: 0 });

        let holder = self.lease.new_holder();
        let collected = self.collect_as(&holder, consumer).await;
        if collected.is_err() {
            self.lease.note_broken(holder, EntryId::default());
        }
        collected
    }

    async fn collect_as(&self, holder: &Arc<str>, consumer: &mut ConsumerConnection) -> Result<bool, Fault> {
        // At least one, or a worker that new calls keep full would never take an older one.
        let least = usize::from(!self.slots.is_overfull());
        let room = self.slots.room().clamp(least, BATCH_CALLS);
        let command = script::COLLECT.on([&self.queue.key]).arg((&**holder, self.process.to_string(), room));
        let rows: Vec<(String, u32, Vec<u8>)> = consumer.connection.send(&command, REPLY_TIMEOUT * 2).await?;
        let calls = rows.iter().filter_map(|(entry, attempt, payload)| {
            self.decode(entry.parse().ok()?, *attempt, payload, holder)
        });
        self.start(consumer, calls.collect()).await?;
        Ok(!rows.is_empty())
    }
}
