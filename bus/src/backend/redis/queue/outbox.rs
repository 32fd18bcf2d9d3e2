//! Sends a worker's reports on one queue's calls, in order, until Redis has confirmed them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_trait::async_trait;
use tokio::sync::mpsc;

use super::batch;
use super::batch::{BATCH_BYTES, BATCH_CALLS};
use super::handle::QueueHandle;
use super::item::{Item, Step};
use super::lease::lease_of;
use super::uploads::Uploads;
use crate::backend::outbox::{Outbox, Receipt, Report};
use crate::backend::redis::connection::fault::{Backoff, Kind, REPLY_TIMEOUT, timeout_for};
use crate::backend::redis::connection::script::{self, Command, KeyList};
use crate::backend::redis::shards::{Inbox, Shard};
use crate::error::Fallible;
use crate::stored::audit::Entry;
use crate::stored::{InboxMessage, ProcessId, wire};

/// How much progress and logging may wait for Redis. The rest is dropped.
const BACKLOG_BYTES: usize = 16 << 20;
/// Half of the least that a Redis can be set to take in one request.
const SURELY_TAKEN_BYTES: usize = 512 << 10;
/// A Redis refuses a request that is too large by closing the connection, which it may do for other reasons too.
const REFUSALS_TO_BE_SURE: usize = 3;

#[async_trait]
impl Outbox for QueueHandle {
    fn report(&self, receipt: &Receipt, report: Report) {
        if let Some(size) = report.expendable_size() {
            if self.backlog.load(Ordering::Relaxed) > BACKLOG_BYTES {
                return;
            }
            self.backlog.fetch_add(size, Ordering::Relaxed);
        }
        // The receiver is gone only once the bus is.
        let _ = self.reports.send((receipt.clone(), report));
    }

    async fn hand_over(&self, receipt: &Receipt, to: ProcessId) -> Fallible<bool> {
        let command = script::HAND_OVER
            .on([&self.key, &self.leases, &self.shard().keys.inbox(to)])
            .arg(receipt.entry.to_string())
            .arg(&*receipt.holder)
            .arg(to.to_string())
            .arg(wire::encode(&InboxMessage::Collect(self.id.clone())));
        let handed = self.shard().query(&command).await?;
        if handed {
            self.forget([receipt]);
        }
        Ok(handed)
    }
}

pub(crate) async fn run(queue: Arc<QueueHandle>, reported: mpsc::UnboundedReceiver<(Receipt, Report)>) {
    let mut uploads = Uploads::new(queue.clone(), reported);
    let mut previous_size = 0;
    while let Some(first) = uploads.next().await {
        batch::fill(previous_size, || uploads.waiting()).await;
        let mut bytes = first.bytes();
        let mut items = vec![first];
        while items.len() < BATCH_CALLS
            && bytes < BATCH_BYTES
            && let Some(item) = uploads.try_next()
        {
            bytes += item.bytes();
            items.push(item);
        }
        previous_size = items.len();
        if items.iter().any(Item::is_lone_outcome) {
            // Failing that, it goes in the form that every release reads.
            let _ = queue.parcels.are_known_to_all().await;
        }
        // Nearly always there is one holder. A call has one, so its reports stay in order.
        while let Some(holder) = items.first().map(|item| item.receipt.holder.clone()) {
            let of_holder: Vec<Item> = items.extract_if(.., |item| item.receipt.holder == holder).collect();
            settle_or_replace(&queue, &holder, &of_holder).await;
            queue.forget(of_holder.iter().filter(|item| item.ends_hold()).map(|item| &item.receipt));
        }
        // What the next batch keeps goes by this.
        queue.shard().usage().await;
    }
}

/// Redis answers, but not to this request.
struct TooLarge;

/// Sends one holder's reports: together, or else one by one, so that one that is too large holds up no other.
async fn settle_or_replace(queue: &QueueHandle, holder: &str, items: &[Item]) {
    if items.len() > 1 && settle(queue, holder, items).await.is_ok() {
        return;
    }
    for item in items {
        if settle(queue, holder, std::slice::from_ref(item)).await.is_ok() {
            continue;
        }
        let (call, bytes) = (item.receipt.call, item.bytes());
        tracing::warn!(queue = %queue.id, %call, bytes, "Redis does not take a report of this size");
        if let Some(stand_in) = item.stand_in(&queue.seal) {
            let _ = settle(queue, holder, &[stand_in]).await;
        }
    }
}

/// Sends reports until Redis has them, less those on calls that their holder no longer holds.
async fn settle(queue: &QueueHandle, holder: &str, items: &[Item]) -> Result<(), TooLarge> {
    let (shard, bytes) = (queue.shard(), items.iter().map(Item::bytes).sum());
    let mut items: Vec<&Item> = items.iter().collect();
    let mut backoff = Backoff::default();
    let mut refusals = 0;
    while !items.is_empty() {
        match shard.send::<Vec<String>>(&command(queue, holder, &items), timeout_for(bytes)).await {
            Ok(lost) if lost.is_empty() => break,
            Ok(lost) => {
                let calls = lost.len();
                tracing::debug!(queue = %queue.id, calls, "dropped reports on calls that another worker has now");
                items.retain(|item| !lost.contains(&item.receipt.entry.to_string()));
            }
            Err(fault) if fault.kind == Kind::TooLarge => return Err(TooLarge),
            Err(fault) => {
                let is_refusal = fault.kind == Kind::Broken
                    && bytes > SURELY_TAKEN_BYTES
                    && shard.send::<()>(&Command::plain("PING"), REPLY_TIMEOUT).await.is_ok();
                refusals = if is_refusal { refusals + 1 } else { 0 };
                if refusals == REFUSALS_TO_BE_SURE {
                    return Err(TooLarge);
                }
                backoff.pause(&fault).await;
            }
        }
    }
    for parcel in items.iter().filter(|item| item.ends_call()).filter_map(|item| item.receipt.parcel) {
        queue.parcels.discard(parcel);
    }
    Ok(())
}

/// The messages for one gateway, which go in one entry of its inbox, a line each.
struct Post {
    gateway: ProcessId,
    key_position: usize,
    messages: Vec<u8>,
}

fn command(queue: &QueueHandle, holder: &str, items: &[&Item]) -> Command {
    let shard = queue.shard();
    let mut keys = KeyList::starting_with(&[&queue.key, &queue.leases]);
    let mut posts: Vec<Post> = Vec::new();
    let mut logs = Vec::new();
    let mut audits = Vec::new();
    for Item { receipt, step } in items {
        let Step::Event(event) = step else { continue };
        if let Some((record, entry)) = &event.audit {
            audits.extend(audit_steps(entry, record, shard, &mut keys));
        }
        let gateway = receipt.call.origin();
        if let Some(post) = posts.iter_mut().find(|post| post.gateway == gateway) {
            post.messages.push(b'\n');
            post.messages.extend_from_slice(&event.message);
        } else {
            let key_position = keys.position(shard.keys.inbox(gateway));
            posts.push(Post { gateway, key_position, messages: event.message.clone() });
        }
        let Some(kept) = &event.kept else { continue };
        match event.address.log.map(|log| log.life.as_millis()) {
            // A stream takes over 4 KiB, however little it holds.
            Some(life) if event.address.is_lone_outcome() && queue.parcels.were_known_to_all() => {
                logs.push(("lone", keys.position(shard.keys.outcome(receipt.call)), life.to_string(), kept));
            }
            Some(life) => {
                let place = format!("{} {life}", event.address.position);
                logs.push(("log", keys.position(shard.keys.log(receipt.call)), place, kept));
            }
            None => {}
        }
        if let Some((key, state)) = event.address.key {
            logs.push(("key", keys.position(shard.keys.key(key)), format!("{} {state}", receipt.call), kept));
        }
    }

    let (ended, others): (Vec<&Item>, Vec<&Item>) = items.iter().partition(|item| item.ends_call());
    let lease = lease_of(holder).unwrap_or_default();
    let mut command = script::SETTLE.on(keys.keys()).arg((lease, holder, ended.len(), others.len()));
    for item in ended.iter().chain(&others) {
        command.push(item.receipt.entry.to_string());
    }
    command.push(logs);
    command.push(audits);
    for post in &posts {
        command.push(("post", post.key_position, &post.messages, Inbox::LIFE.as_millis() as u64));
    }
    for item in others {
        if let Step::Release { attempt } = item.step {
            command.push(("release", item.receipt.entry.to_string(), attempt, ""));
        }
    }
    command
}

/// The arguments of `settle.lua`'s `audit` step, for each sink of an entry.
pub(crate) fn audit_steps<'a>(
    entry: &Entry,
    record: &'a [u8],
    shard: &Shard,
    keys: &mut KeyList,
) -> Vec<(&'static str, usize, String, &'a [u8])> {
    let losses = keys.position(shard.keys.audit_losses());
    let bound = shard.headroom.usage().bound_on_backlog(entry.max_backlog, record.len());
    let party = entry.party().map_or_else(|| "-".into(), |party| party.to_string());
    let step = |&sink| {
        let terms = format!("{bound} {losses} {} {party}", keys.position(shard.keys.audit_shares(sink)));
        ("audit", keys.position(shard.keys.audit(sink)), terms, record)
    };
    entry.sinks.iter().map(step).collect()
}
