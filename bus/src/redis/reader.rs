//! Takes calls from one queue, under a lease that this same loop renews.
//!
//! Each connection reads under a holder name of its own. On one connection calls arrive in order and
//! without gaps, so the last id received divides a broken connection's calls exactly: those up to it
//! reached this worker, and those past it never started.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use redis::Value;
use tokio::time::Instant;

use super::fault::{Backoff, Fault, PATIENCE};
use super::lane::{BATCH_CALLS, Lane};
use super::replicas::Replicas;
use super::script::{self, Command};
use super::shard::Exclusive;
use super::{TICK, stream, tend};
use crate::backend::Receipt;
use crate::consumer::Intake;
use crate::queue::EntryId;
use crate::{Call, CallId};

/// Long enough to notice a silent connection and make a new one, and short enough to have a dead
/// worker's calls answered within 10 s.
const LEASE: Duration = Duration::from_secs(6);
const REMEMBERED_HOLDERS: usize = 1024;

static SERIAL: AtomicU64 = AtomicU64::new(0);

pub(super) struct Reader {
    pub(super) lane: Arc<Lane>,
    pub(super) intake: Arc<Intake>,
    pub(super) lease: String,
    /// The holders whose connections broke, with the last entry that each received.
    broken: Mutex<VecDeque<(Arc<str>, EntryId)>>,
}

/// One connection's state.
struct Shift {
    connection: Exclusive,
    holder: Arc<str>,
    replicas: Replicas,
    /// When the last renewal was sent, what Redis's clock said, and the slots that it declared.
    renewed: Option<(Instant, u64, usize)>,
    received: EntryId,
}

impl Reader {
    pub(super) fn new(lane: Arc<Lane>, intake: Arc<Intake>) -> Self {
        let lease = format!("{}.{}", intake.switchboard.id, SERIAL.fetch_add(1, Ordering::Relaxed));
        Self { lane, intake, lease, broken: Mutex::default() }
    }

    /// Runs until the intake is closed and Redis has confirmed the end of every call taken.
    pub(super) async fn run(&self) {
        let read = async {
            self.read().await;
            self.intake.handed.notify_one();
        };
        tokio::join!(read, self.tend());
        let _ = self
            .lane
            .shard()
            .query::<()>(&Command::plain("HDEL").arg(&self.lane.leases).arg(&self.lease))
            .await;
        // A connection may have broken at the last moment, and only this reader knows what never started.
        let _ = tend::strays(&self.lane, self.intake.switchboard.id, Some(self)).await;
        while !self.is_done() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    fn new_holder(&self) -> Arc<str> {
        format!("{}.{}", self.lease, SERIAL.fetch_add(1, Ordering::Relaxed)).into()
    }

    fn is_done(&self) -> bool {
        let mine = |holder: &Arc<str>| holder.rsplit_once('.').is_some_and(|(lease, _)| lease == self.lease);
        self.intake.is_finished() && !self.lane.held.lock().values().any(mine)
    }

    /// Whether a call in the name of one of this reader's holders is known not to have reached it.
    pub(super) fn never_received(&self, holder: &str, entry: EntryId) -> bool {
        self.broken.lock().iter().any(|(name, received)| **name == *holder && entry > *received)
    }

    fn note_broken(&self, holder: Arc<str>, received: EntryId) {
        let mut broken = self.broken.lock();
        broken.truncate(REMEMBERED_HOLDERS - 1);
        broken.push_front((holder, received));
    }

    async fn read(&self) {
        let (mut backoff, mut highest) = (Backoff::default(), EntryId::default());
        while !self.is_done() {
            let fault = match self.lane.shard().exclusive().await {
                Err(fault) => fault,
                Ok(connection) => {
                    let (holder, replicas) = (self.new_holder(), Replicas::default());
                    let mut shift =
                        Shift { connection, holder, replicas, renewed: None, received: EntryId::default() };
                    let Err(fault) = self.work(&mut shift, highest, &mut backoff).await else { return };
                    highest = highest.max(shift.received);
                    if shift.renewed.is_some() {
                        self.note_broken(shift.holder, highest);
                    }
                    self.lane.shard().distrust(&fault);
                    fault
                }
            };
            tracing::debug!(queue = %self.lane.id, %fault, "reconnecting to the queue");
            backoff.pause(&fault).await;
        }
    }

    async fn work(&self, shift: &mut Shift, highest: EntryId, backoff: &mut Backoff) -> Result<(), Fault> {
        while !self.is_done() {
            let capacity = self.intake.capacity();
            if shift.renewed.is_none_or(|(sent, _, slots)| sent.elapsed() >= TICK || slots != capacity) {
                self.renew(shift, capacity).await?;
            }
            match self.intake.room() {
                0 if self.intake.is_finished() => tokio::time::sleep(Duration::from_millis(5)).await,
                0 => drop(tokio::time::timeout(TICK, self.intake.await_room()).await),
                room => {
                    self.read_once(shift, room, highest, backoff.patience()).await?;
                    *backoff = Backoff::default();
                    // The calls go out before the next read does.
                    tokio::task::yield_now().await;
                }
            }
        }
        Ok(())
    }

    async fn renew(&self, shift: &mut Shift, slots: usize) -> Result<(), Fault> {
        let (sent, first) = (Instant::now(), shift.renewed.is_none());
        let command = script::RENEW.on([&self.lane.queue, &self.lane.leases]);
        let command = command.arg((&self.lease, &*shift.holder, slots, LEASE.as_millis() as u64, first));
        let now: Option<u64> = shift.connection.send(&command, PATIENCE).await?;
        shift.renewed = Some((sent, now.ok_or_else(|| Fault::refused("the lease was lost"))?, slots));
        if first {
            // The previous connection may have left calls behind.
            self.intake.handed.notify_one();
        }
        shift.replicas.count(&mut shift.connection).await
    }

    async fn read_once(
        &self,
        shift: &mut Shift,
        room: usize,
        highest: EntryId,
        patience: Duration,
    ) -> Result<(), Fault> {
        let command = Command::plain("XREADGROUP")
            .arg(("GROUP", "workers", &*shift.holder, "COUNT", room.min(BATCH_CALLS)))
            .arg(("BLOCK", TICK.as_millis() as u64, "STREAMS", &self.lane.queue, ">"));
        let reply: Value = shift.connection.send(&command, TICK + patience).await?;
        let entries = stream::streams(reply).flat_map(|(_, entries)| stream::entries(entries));
        let calls = entries.filter_map(|(entry, payload)| self.open(entry, 1, &payload, &shift.holder));
        // An entry that is not past all earlier ones was delivered before, and Redis has forgotten that.
        let (again, calls): (Vec<_>, Vec<_>) =
            calls.partition(|(receipt, call)| receipt.entry <= highest && !call.retry_safe);
        let last = again.iter().chain(&calls).map(|(receipt, _)| receipt.entry).max();
        self.start(shift, calls).await?;
        again.into_iter().for_each(|(receipt, call)| tend::abandon(&self.lane, &receipt, &call));
        shift.received = last.unwrap_or(shift.received);
        Ok(())
    }

    fn open(
        &self,
        entry: EntryId,
        attempt: u32,
        payload: &[u8],
        holder: &Arc<str>,
    ) -> Option<(Receipt, Call)> {
        // One that cannot be read stays where it is, until its gateway withdraws it at its deadline.
        let (id, call): (CallId, Call) = self.lane.seal.decode(payload)?;
        Some((Receipt { call: id, entry, holder: holder.clone(), attempt }, call))
    }

    /// Starts all of the calls, or none.
    async fn start(&self, shift: &mut Shift, calls: Vec<(Receipt, Call)>) -> Result<(), Fault> {
        if calls.iter().any(|(_, call)| !call.retry_safe) {
            shift.replicas.confirm(&mut shift.connection, &self.lane).await?;
        }
        // After a freeze, their callers may have been told that the worker is gone.
        let renewed = shift.renewed.filter(|(sent, ..)| sent.elapsed() < LEASE);
        let (sent, clock, _) = renewed.ok_or_else(|| Fault::refused("the lease has lapsed"))?;
        let now = Duration::from_millis(clock) + sent.elapsed();
        self.lane
            .held
            .lock()
            .extend(calls.iter().map(|(receipt, _)| (receipt.entry, receipt.holder.clone())));
        for (receipt, call) in calls {
            let waited = now.saturating_sub(Duration::from_millis(receipt.entry.0));
            self.intake.deliver(Arc::new(call), receipt, waited, self.lane.clone());
        }
        Ok(())
    }

    /// Recovers stray calls, and collects those that were returned or handed to this worker.
    async fn tend(&self) {
        let mut spare = None;
        while !self.is_done() {
            let waiting = tend::strays(&self.lane, self.intake.switchboard.id, Some(self)).await.unwrap_or(0);
            let collected =
                waiting > 0 && self.collect(&mut spare).await.inspect_err(|_| spare = None).unwrap_or(false);
            if waiting == 0 {
                tokio::time::timeout(TICK, self.intake.handed.notified()).await.ok();
            } else if !collected {
                let progress = async {
                    tokio::select! {
                        () = self.intake.handed.notified() => {}
                        () = self.intake.until(|| self.intake.room() > 0), if self.intake.room() == 0 => {}
                    }
                };
                tokio::time::timeout(TICK, progress).await.ok();
            }
        }
    }

    /// Says whether it got any. `spare` is a connection kept for the purpose, because `WAIT` blocks.
    async fn collect(&self, spare: &mut Option<Shift>) -> Result<bool, Fault> {
        if self.intake.capacity() == 0 {
            return Ok(false);
        }
        let (holder, received) = (self.new_holder(), EntryId::default());
        let shift = match spare {
            Some(shift) => shift,
            None => {
                let connection = self.lane.shard().exclusive().await?;
                spare.insert(Shift {
                    connection,
                    holder: holder.clone(),
                    replicas: Replicas::default(),
                    renewed: None,
                    received,
                })
            }
        };
        shift.replicas.count(&mut shift.connection).await?;
        let (sent, (seconds, micros)) =
            (Instant::now(), shift.connection.send::<(u64, u64)>(&Command::plain("TIME"), PATIENCE).await?);
        shift.renewed = Some((sent, seconds * 1000 + micros / 1000, 0));
        // At least one, or a worker that new calls keep full would never take an older one.
        let room = self.intake.room().clamp(usize::from(!self.intake.is_overfull()), BATCH_CALLS);
        let command = script::COLLECT.on([&self.lane.queue]).arg((
            &*holder,
            self.intake.switchboard.id.to_string(),
            room,
        ));
        let collect = async {
            let rows: Vec<(String, u32, Vec<u8>)> = shift.connection.send(&command, PATIENCE * 2).await?;
            let calls = rows.iter().filter_map(|(entry, attempt, payload)| {
                self.open(entry.parse().ok()?, *attempt, payload, &holder)
            });
            self.start(shift, calls.collect()).await.map(|()| !rows.is_empty())
        };
        collect.await.inspect_err(|_| self.note_broken(holder.clone(), received))
    }
}
