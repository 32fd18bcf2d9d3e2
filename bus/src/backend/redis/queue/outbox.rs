//! Sends a worker's reports on one queue's calls, in order, until Redis has confirmed them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_trait::async_trait;
use tokio::sync::mpsc;

use super::batch;
use super::batch::{BATCH_BYTES, BATCH_CALLS};
use super::handle::QueueHandle;
use super::lease::lease_of;
use crate::backend::outbox::{Outbox, Receipt, Report};
use crate::backend::redis::connection::fault::Backoff;
use crate::backend::redis::connection::fault::timeout_for;
use crate::backend::redis::connection::script::{self, Command, KeyList};
use crate::backend::redis::shards::Shard;
use crate::error::Fallible;
use crate::stored::audit::Entry;
use crate::stored::{Event, InboxMessage, ProcessId, Seal, wire};

/// How much progress and logging may wait for Redis. The rest is dropped.
const BACKLOG_BYTES: usize = 16 << 20;

#[async_trait]
impl Outbox for QueueHandle {
    fn report(&self, receipt: &Receipt, report: Report) {
        if let Some(size) = expendable_size(&report) {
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

fn expendable_size(report: &Report) -> Option<usize> {
    match report {
        Report::Event { event, .. } => event.expendable_size(),
        Report::Release { .. } => None,
    }
}

/// A report, encoded.
struct Item {
    receipt: Receipt,
    step: Step,
}

enum Step {
    Event(EncodedEvent),
    Release { attempt: u32 },
}

struct EncodedEvent {
    /// For the inbox of the call's gateway.
    message: Vec<u8>,
    /// For the call's log: its position and life as `settle.lua` reads them, and the event.
    log: Option<(String, Vec<u8>)>,
    /// The record, and the entry that says where it goes.
    audit: Option<(Vec<u8>, Box<Entry>)>,
    is_outcome: bool,
}

impl Item {
    fn new(seal: &Seal, receipt: Receipt, report: Report) -> Self {
        let step = match report {
            Report::Release { attempt } => Step::Release { attempt },
            Report::Event { position, event, keep, audit } => Step::Event(EncodedEvent {
                audit: audit.map(|entry| (seal.encode(&entry.record), entry)),
                is_outcome: matches!(event, Event::Outcome(_)),
                log: keep.map(|life| (format!("{position} {}", life.as_millis()), seal.encode(&event))),
                message: seal.encode(&InboxMessage::Event(receipt.call, position, event)),
            }),
        };
        Self { receipt, step }
    }

    fn bytes(&self) -> usize {
        match &self.step {
            Step::Event(event) if event.log.is_some() => 2 * event.message.len(),
            Step::Event(event) => event.message.len(),
            Step::Release { .. } => 0,
        }
    }

    fn ends_call(&self) -> bool {
        matches!(&self.step, Step::Event(event) if event.is_outcome)
    }

    /// Whether this worker no longer holds the call after it.
    fn ends_hold(&self) -> bool {
        self.ends_call() || matches!(self.step, Step::Release { .. })
    }
}

pub(crate) async fn run(queue: Arc<QueueHandle>, mut reported: mpsc::UnboundedReceiver<(Receipt, Report)>) {
    let mut previous_size = 0;
    while let Some(first) = reported.recv().await {
        batch::fill(previous_size, || reported.len()).await;
        let mut items = Vec::new();
        let mut bytes = 0;
        let mut next = Some(first);
        while let Some((receipt, report)) = next.take() {
            queue.backlog.fetch_sub(expendable_size(&report).unwrap_or(0), Ordering::Relaxed);
            let item = Item::new(&queue.seal, receipt, report);
            bytes += item.bytes();
            items.push(item);
            if items.len() < BATCH_CALLS && bytes < BATCH_BYTES {
                next = reported.try_recv().ok();
            }
        }
        previous_size = items.len();
        // Nearly always there is one holder. A call has one, so its reports stay in order.
        while let Some(holder) = items.first().map(|item| item.receipt.holder.clone()) {
            let of_holder: Vec<Item> = items.extract_if(.., |item| item.receipt.holder == holder).collect();
            settle(&queue, &holder, &of_holder, bytes).await;
            queue.forget(of_holder.iter().filter(|item| item.ends_hold()).map(|item| &item.receipt));
        }
    }
}

/// Sends one holder's reports until Redis has them, less those on calls that it no longer holds.
async fn settle(queue: &QueueHandle, holder: &str, items: &[Item], bytes: usize) {
    let mut items: Vec<&Item> = items.iter().collect();
    let mut backoff = Backoff::default();
    while !items.is_empty() {
        match queue.shard().send::<Vec<String>>(&command(queue, holder, &items), timeout_for(bytes)).await {
            Ok(lost) if lost.is_empty() => return,
            Ok(lost) => {
                let calls = lost.len();
                tracing::debug!(queue = %queue.id, calls, "dropped reports on calls that another worker has now");
                items.retain(|item| !lost.contains(&item.receipt.entry.to_string()));
            }
            Err(fault) => backoff.pause(&fault).await,
        }
    }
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
        if let Some((place, encoded)) = &event.log {
            logs.push(("log", keys.position(shard.keys.log(receipt.call)), place, encoded));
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
        command.push(("post", post.key_position, &post.messages, ""));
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
    let bound = format!("{} {}", entry.max_backlog, keys.position(shard.keys.audit_losses()));
    entry
        .sinks
        .iter()
        .map(|&sink| ("audit", keys.position(shard.keys.audit(sink)), bound.clone(), record))
        .collect()
}
