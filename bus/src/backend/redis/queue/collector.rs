//! Recovers a queue's orphaned calls, and collects those that were returned or handed to this worker.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::Instant;

use super::claims::{Claims, ConsumerConnection, Renewal};
use super::recovery;
use crate::backend::redis::TICK;
use crate::backend::redis::connection::fault::{Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::{self, Command};
use crate::backend::redis::connection::window::Window;
use crate::stored::EntryId;

pub(super) async fn run(claims: &Claims) {
    // A connection of its own, because `WAIT` blocks.
    let mut consumer = None;
    let mut window = Window::default();
    while !claims.is_stopping() {
        let recovered =
            recovery::recover_orphans(&claims.queue, claims.process.id, Some(&claims.lease)).await;
        if recovered.unwrap_or(0) == 0 {
            let _ = tokio::time::timeout(TICK, claims.slots.collect.notified()).await;
            continue;
        }
        if claims.is_falling_asleep.load(Ordering::Relaxed) {
            break;
        }
        claims.is_collecting.store(true, Ordering::Relaxed);
        let collected = collect(claims, &mut consumer, &mut window).await;
        claims.is_collecting.store(false, Ordering::Relaxed);
        match collected {
            Ok(true) => continue,
            Ok(false) => {}
            Err(_) => {
                consumer = None;
                window.note_failure();
            }
        }
        tokio::select! {
            () = claims.slots.collect.notified() => {}
            () = claims.slots.until(|| claims.slots.room() > 0), if claims.slots.room() == 0 => {}
            () = tokio::time::sleep(TICK) => {}
        }
    }
}

/// Says whether it got any.
async fn collect(
    claims: &Claims,
    consumer: &mut Option<ConsumerConnection>,
    window: &mut Window,
) -> Result<bool, Fault> {
    if claims.slots.capacity() == 0 {
        return Ok(false);
    }
    let consumer = match consumer {
        Some(consumer) => consumer,
        None => consumer.insert(ConsumerConnection::open(claims.queue.shard(), None).await?),
    };
    claims.count_replicas(consumer).await?;
    let sent = Instant::now();
    let (seconds, micros): (u64, u64) =
        consumer.connection.send(&Command::plain("TIME"), REPLY_TIMEOUT).await?;
    let redis_time = Duration::from_millis(seconds * 1000 + micros / 1000);
    consumer.renewal = Some(Renewal { sent, redis_time, slots: 0 });

    let holder = claims.lease.new_holder();
    let collected = collect_as(claims, &holder, consumer, window).await;
    if collected.is_err() {
        claims.lease.note_broken(holder, EntryId::default());
    }
    collected
}

async fn collect_as(
    claims: &Claims,
    holder: &Arc<str>,
    consumer: &mut ConsumerConnection,
    window: &mut Window,
) -> Result<bool, Fault> {
    // At least one, or a worker that new calls keep full would never take an older one.
    let least = usize::from(!claims.slots.is_overfull());
    let room = claims.slots.room().clamp(least, window.count());
    let command =
        script::COLLECT.on([&claims.queue.key]).arg((&**holder, claims.process.id.to_string(), room));
    let rows: Vec<(String, u32, Vec<u8>)> = consumer.connection.send(&command, REPLY_TIMEOUT * 2).await?;
    window.note_read(rows.len(), rows.iter().map(|(.., payload)| payload.len()).sum());
    let calls = rows.iter().filter_map(|(entry, attempt, payload)| {
        claims.decode(entry.parse().ok()?, *attempt, payload, holder)
    });
    claims.start(consumer, calls.collect()).await?;
    Ok(!rows.is_empty())
}
