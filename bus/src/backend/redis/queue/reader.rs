//! Takes new calls from one queue, under a lease that this same loop renews.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use redis::Value;
use tokio::time::Instant;

use super::claims::{CLOSING_POLL, Claims, ConsumerConnection, Renewal};
use super::lease::LEASE_LIFE;
use super::recovery;
use crate::backend::outbox::Receipt;
use crate::backend::redis::TICK;
use crate::backend::redis::connection::fault::{Backoff, Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::{self, Command};
use crate::backend::redis::connection::stream;
use crate::backend::redis::connection::window::Window;
use crate::backend::redis::shards::DedicatedConnection;
use crate::stored::{Call, EntryId};

/// A reader stops, in order to sleep, once its queue has been empty for this long.
const QUIET: Duration = Duration::from_secs(5);

/// Holds what is carried from one connection to the next.
pub(super) struct Reader<'a> {
    claims: &'a Claims,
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

impl<'a> Reader<'a> {
    pub(super) fn new(claims: &'a Claims) -> Self {
        Self {
            claims,
            highest: EntryId::default(),
            takings: 0,
            empty_since: None,
            is_taking: false,
            window: Window::default(),
            backoff: Backoff::default(),
        }
    }

    /// Reads new calls, on one connection after another. Gives the last, if it has stopped in order to sleep.
    pub(super) async fn read(
        &mut self,
        mut given: Option<DedicatedConnection>,
    ) -> Option<DedicatedConnection> {
        self.empty_since = None;
        while !self.claims.is_done() {
            let fault = match ConsumerConnection::open(self.claims.queue.shard(), given.take()).await {
                Err(fault) => fault,
                Ok(mut consumer) => {
                    let holder = self.claims.lease.new_holder();
                    let Err(fault) = self.read_on(&mut consumer, &holder).await else {
                        return Some(consumer.connection);
                    };
                    if consumer.renewal.is_some() {
                        self.claims.lease.note_broken(holder, self.highest);
                    }
                    self.claims.queue.shard().reset_after(&fault);
                    fault
                }
            };
            tracing::debug!(queue = %self.claims.queue.id, %fault, "reconnecting to the queue");
            self.window.note_failure();
            self.backoff.pause(&fault).await;
        }
        None
    }

    async fn read_on(&mut self, consumer: &mut ConsumerConnection, holder: &Arc<str>) -> Result<(), Fault> {
        while !self.claims.is_done() {
            let capacity = self.claims.slots.capacity();
            if consumer.renewal.is_none_or(|last| last.sent.elapsed() >= TICK || last.slots != capacity) {
                self.renew(consumer, holder, capacity).await?;
                let is_quiet = self.empty_since.is_some_and(|since| since.elapsed() >= QUIET);
                if is_quiet
                    && self.claims.holds_nothing()
                    && !self.claims.is_collecting.load(Ordering::Relaxed)
                {
                    self.claims.is_falling_asleep.store(true, Ordering::Relaxed);
                    break;
                }
            }

            let count = self.claims.slots.room().min(self.window.count());
            if count > 0 {
                if consumer.has_turns {
                    self.take_turns(consumer, holder, count).await?;
                } else {
                    self.take_new(consumer, holder, count).await?;
                }
                self.backoff = Backoff::default();
                // The calls go out before the next read does.
                tokio::task::yield_now().await;
            } else if self.claims.slots.is_finished() {
                tokio::time::sleep(CLOSING_POLL).await;
            } else {
                let _ = tokio::time::timeout(TICK, self.claims.slots.await_room()).await;
            }
        }
        Ok(())
    }

    async fn renew(
        &mut self,
        consumer: &mut ConsumerConnection,
        holder: &str,
        slots: usize,
    ) -> Result<(), Fault> {
        let (queue, sent) = (&self.claims.queue, Instant::now());
        let is_first = consumer.renewal.is_none();
        let command = self
            .claims
            .lease
            .renewal(queue, holder, slots, LEASE_LIFE)
            .arg(is_first)
            .arg(if self.is_taking { self.takings } else { 0 })
            .arg(self.claims.slots.pace().as_micros() as u64);
        let renewed: Option<(u64, usize, usize)> = consumer.connection.send(&command, REPLY_TIMEOUT).await?;
        let (millis, lanes, calls) = renewed.ok_or_else(lease_lost)?;
        self.empty_since = (calls == 0).then(|| self.empty_since.unwrap_or(sent));
        consumer.renewal = Some(Renewal { sent, redis_time: Duration::from_millis(millis), slots });
        consumer.has_turns = lanes > 0;
        self.is_taking = false;
        if is_first {
            // The previous connection may have left calls behind.
            self.claims.slots.collect.notify_one();
        }
        self.claims.count_replicas(consumer).await
    }

    /// Waits for calls that nobody has read and starts them, or for word that calls are waiting in lanes.
    async fn take_new(
        &mut self,
        consumer: &mut ConsumerConnection,
        holder: &Arc<str>,
        count: usize,
    ) -> Result<(), Fault> {
        let command = Command::plain("XREADGROUP")
            .arg(("GROUP", "workers", &**holder, "COUNT", count, "BLOCK", TICK.as_millis() as u64))
            .arg(("STREAMS", &self.claims.queue.key, &self.claims.queue.turns, ">", ">"));
        let reply = consumer.connection.send(&command, TICK + self.backoff.timeout()).await?;
        let mut calls = Vec::new();
        for (key, entries) in stream::streams(reply) {
            if key == self.claims.queue.key.as_bytes() {
                calls = self.decode_all(entries, holder);
            } else {
                consumer.has_turns = true;
            }
        }

        self.empty_since.take_if(|_| !calls.is_empty());
        let last = calls.last().map(|(receipt, _)| receipt.entry).unwrap_or_default();
        // An entry that is not past all earlier ones was delivered before, and Redis has forgotten that.
        let is_repeat =
            |(receipt, call): &mut (Receipt, Call)| receipt.entry <= self.highest && !call.retry_safe;
        let repeated: Vec<_> = calls.extract_if(.., is_repeat).collect();
        self.claims.start(consumer, calls).await?;
        for (receipt, call) in repeated {
            recovery::abandon(&self.claims.queue, &receipt, &call);
        }
        self.highest = self.highest.max(last);
        Ok(())
    }

    async fn take_turns(
        &mut self,
        consumer: &mut ConsumerConnection,
        holder: &Arc<str>,
        count: usize,
    ) -> Result<(), Fault> {
        let queue = &self.claims.queue;
        self.takings += 1;
        self.is_taking = true;
        let command = script::TAKE_TURNS
            .on([
                &queue.key,
                &queue.leases,
                &queue.line,
                &queue.turns,
                &queue.shard().keys.taken(&self.claims.lease.name),
            ])
            .arg((&self.claims.lease.name, &**holder, count, self.takings));
        let taken: Option<(Value, bool)> =
            consumer.connection.send(&command, TICK + self.backoff.timeout()).await?;
        let (entries, has_more) = taken.ok_or_else(lease_lost)?;
        consumer.has_turns = has_more;

        let calls = self.decode_all(entries, holder);
        let last = calls.iter().map(|(receipt, _)| receipt.entry).max().unwrap_or_default();
        self.claims.start(consumer, calls).await?;
        self.is_taking = false;
        self.highest = self.highest.max(last);
        Ok(())
    }

    fn decode_all(&mut self, entries: Value, holder: &Arc<str>) -> Vec<(Receipt, Call)> {
        let entries: Vec<(EntryId, Vec<u8>)> = stream::entries(entries).collect();
        self.window.note_read(entries.len(), entries.iter().map(|(_, payload)| payload.len()).sum());
        entries
            .into_iter()
            .filter_map(|(entry, payload)| self.claims.decode(entry, 1, &payload, holder))
            .collect()
    }
}

fn lease_lost() -> Fault {
    Fault::refused("the lease was lost")
}
