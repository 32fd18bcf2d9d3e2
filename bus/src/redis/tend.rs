//! Finds the calls that nobody is looking after, and decides their fate.
//!
//! Workers tend their queues, and gateways those that they are waiting on, so a call is answered even
//! when its worker was the last one.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mcpq_protocol::{Failure, Outcome, Reason};

use super::fault::{Fault, PATIENCE};
use super::inbox::Inbox;
use super::lane::{BATCH_CALLS, Lane};
use super::reader::Reader;
use super::script::{self, Command};
use super::{Cluster, TICK, stream};
use crate::backend::{Outbox, Receipt, Report};
use crate::letter::Letter;
use crate::queue::{EntryId, QueueId};
use crate::{Call, CallId, Event, Keep, Position, ProcessId, wire};

/// A call that has lost this many workers may be what kills them.
const MAX_ATTEMPTS: u32 = 3;
/// How long workers get to renew their leases after Redis itself was away.
const GRACE: Duration = Duration::from_secs(3);

/// As in `tend.lua`.
const QUEUE_LIFE: Duration = Duration::from_secs(24 * 3600);

pub(super) async fn for_callers(cluster: Arc<Cluster>) {
    loop {
        tokio::time::sleep(TICK).await;
        let switchboard = &cluster.switchboard;
        let mut queues: HashSet<QueueId> = switchboard.followed.lock().keys().cloned().collect();
        queues.extend(switchboard.submitted.lock().values().map(|mailbox| mailbox.queue.clone()));
        let lanes: Vec<_> = queues.iter().map(|queue| cluster.lane(queue)).collect();
        // A failure shows in the shard's health, and the next tick tries again.
        futures_util::future::join_all(lanes.iter().map(|lane| strays(lane, switchboard.id, None))).await;
    }
}

/// Deals with the stray calls of one queue, and says how many calls wait for `process` to collect them.
pub(super) async fn strays(lane: &Lane, process: ProcessId, reader: Option<&Reader>) -> Result<usize, Fault> {
    let lease = reader.map_or("", |reader| &reader.lease);
    let command = script::TEND.on([&lane.queue, &lane.leases]).arg((
        lease,
        process.to_string(),
        GRACE.as_millis() as u64,
    ));
    let (mut waiting, strays): (usize, Vec<(String, String, u32)>) =
        lane.shard().send(&command, PATIENCE).await?;
    for (holder, entry, attempt) in strays {
        let Ok(entry) = entry.parse::<EntryId>() else { continue };
        if lane.held.lock().get(&entry).is_some_and(|mine| **mine == *holder) {
            continue;
        }
        let Some((id, call)) = load(lane, entry).await? else {
            // Only another release can read it. If none has in a day, none is there.
            if SystemTime::UNIX_EPOCH
                .elapsed()
                .is_ok_and(|now| now > Duration::from_millis(entry.0) + QUEUE_LIFE)
            {
                lane.shard()
                    .send::<()>(&script::WITHDRAW.on([&lane.queue]).arg(entry.to_string()), PATIENCE)
                    .await?;
            }
            continue;
        };
        let unstarted =
            holder.starts_with("for.") || reader.is_some_and(|reader| reader.never_received(&holder, entry));
        let receipt = Receipt { call: id, entry, holder: holder.into(), attempt };
        lane.held.lock().insert(entry, receipt.holder.clone());
        if unstarted || (call.retry_safe && attempt < MAX_ATTEMPTS) {
            lane.report(&receipt, Report::Release { attempt: attempt + u32::from(!unstarted) });
            waiting += 1;
        } else {
            abandon(lane, &receipt, &call);
        }
        if !unstarted {
            tracing::warn!(call = %id, server = %lane.id.server, attempt, retry_safe = call.retry_safe, "a call lost its worker");
        }
    }
    Ok(waiting)
}

async fn load(lane: &Lane, entry: EntryId) -> Result<Option<(CallId, Call)>, Fault> {
    let command = Command::plain("XRANGE").arg((&lane.queue, entry.to_string(), entry.to_string()));
    let reply = lane.shard().send(&command, PATIENCE * 2).await?;
    Ok(stream::entries::<EntryId>(reply).next().and_then(|(_, payload)| lane.seal.decode(&payload)))
}

/// Ends a call that may have started, and must not run again.
pub(super) fn abandon(lane: &Lane, receipt: &Receipt, call: &Call) {
    let outcome = unknown(match call.retry_safe {
        true => "the call lost its worker on every attempt, and was given up",
        false => "the worker was lost while it held the call, and the tool is not safe to run again",
    });
    let keep = (call.keep != Keep::Never).then_some(call.keep.life());
    let audit = call.audited(&outcome, None);
    lane.report(
        receipt,
        Report::Event { position: Position::LAST, event: Event::Outcome(outcome), keep, audit },
    );
}

fn unknown(message: &str) -> Outcome {
    Failure::maybe_run(Reason::OutcomeUnknown, message).into()
}

/// After a reconnection or a failover, ends this gateway's calls that Redis no longer has.
pub(super) async fn find_lost(cluster: &Arc<Cluster>, inbox: &Inbox) -> Result<(), Fault> {
    let mut queues: HashMap<QueueId, Vec<(u64, EntryId)>> = HashMap::new();
    for (serial, mailbox) in &*cluster.switchboard.submitted.lock() {
        if let Some(Ok(entry)) = mailbox.entry() {
            queues.entry(mailbox.queue.clone()).or_default().push((*serial, entry));
        }
    }
    for (queue, calls) in queues {
        let lane = cluster.lane(&queue);
        for calls in calls.chunks(BATCH_CALLS).filter(|_| lane.shard().index == inbox.shard.index) {
            let mut command = script::FIND_LOST.on([&lane.queue, &inbox.key]);
            for &(serial, entry) in calls {
                let call = CallId(cluster.switchboard.id, serial);
                let letter =
                    Letter::Event(call, Position::LAST, Event::Outcome(unknown("the queue lost the call")));
                command.push((entry.to_string(), wire::encode(&letter)));
            }
            inbox.shard.send::<()>(&command, PATIENCE).await?;
        }
    }
    Ok(())
}
