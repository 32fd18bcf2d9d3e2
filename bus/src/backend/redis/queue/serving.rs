//! A worker's part in one queue: it sleeps while the queue is empty, and reads and collects while it is not.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::claims::{CLOSING_POLL, Claims};
use super::reader::Reader;
use super::watcher::Watcher;
use super::{collector, recovery};
use crate::backend::redis::connection::script::Command;
use crate::backend::redis::shards::DedicatedConnection;

/// Being awake keeps a queue's keys from expiring, which they do after a day.
const LONGEST_SLEEP: Duration = Duration::from_secs(6 * 3600);

/// Runs until the slots are closed and Redis has confirmed the end of every call taken.
pub(super) async fn run(claims: &Claims, watcher: &Watcher) {
    let (mut reader, mut connection) = (Reader::new(claims), None);
    while !claims.is_done() {
        connection = sleep(claims, watcher, connection).await;
        claims.is_falling_asleep.store(false, Ordering::Relaxed);
        let read = async {
            let connection = reader.read(connection).await;
            claims.slots.collect.notify_one();
            connection
        };
        (connection, ()) = tokio::join!(read, collector::run(claims));
    }
    end_lease(claims).await;
}

/// Returns once there is something to do. Each way it may pass on a connection.
async fn sleep(
    claims: &Claims,
    watcher: &Watcher,
    connection: Option<DedicatedConnection>,
) -> Option<DedicatedConnection> {
    let Claims { queue, slots, lease, .. } = claims;
    let capacity = slots.capacity();
    watcher.enrol(queue, lease, capacity).await.ok()?;
    tokio::select! {
        connection = watcher.sleep(queue, lease, connection) => connection,
        () = slots.until(|| slots.capacity() != capacity || slots.is_closed()) => None,
        () = tokio::time::sleep(LONGEST_SLEEP) => None,
    }
}

async fn end_lease(claims: &Claims) {
    // The pace goes too, since it may be of other settings. Any other worker gives its own within a tick.
    let end_lease = Command::plain("HDEL").arg((&claims.queue.leases, &claims.lease.name, "pace"));
    let _ = claims.queue.shard().query::<()>(&end_lease).await;
    // A connection may have broken at the last moment, and only this reader knows what never started.
    let _ = recovery::recover_orphans(&claims.queue, claims.process.id, Some(&claims.lease)).await;
    while !claims.is_done() {
        tokio::time::sleep(CLOSING_POLL).await;
    }
}
