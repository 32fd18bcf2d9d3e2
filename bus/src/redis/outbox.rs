//! Sends a worker's reports on one queue's calls, in order, until Redis has confirmed them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_trait::async_trait;
use tokio::sync::mpsc;

use super::fault::{Backoff, patience_for};
use super::gather::gather;
use super::lane::{BATCH_BYTES, BATCH_CALLS, Lane};
use super::script::{self, Command, KeyList};
use crate::audit::Entry;
use crate::backend::{Fallible, Outbox, Receipt, Report};
use crate::letter::Letter;
use crate::{Event, ProcessId, wire};

/// How much progress and logging may wait for Redis. The rest is dropped.
const BACKLOG_BYTES: usize = 16 << 20;

#[async_trait]
impl Outbox for Lane {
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
            .on([&self.queue, &self.leases, &self.shard().keys.inbox(to)])
            .arg(receipt.entry.to_string())
            .arg(&*receipt.holder)
            .arg(to.to_string())
            .arg(wire::encode(&Letter::Collect(self.id.clone())));
        let handed = self.shard().query(&command).await?;
        self.let_go(Some(receipt).filter(|_| handed));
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
    Event {
        letter: Vec<u8>,
        log: Option<(String, Vec<u8>)>,
        audit: Option<(Vec<u8>, Box<Entry>)>,
        ends: bool,
    },
    Release {
        attempt: u32,
    },
}

impl Item {
    fn new(lane: &Lane, receipt: Receipt, report: Report) -> Self {
        let step = match report {
            Report::Release { attempt } => Step::Release { attempt },
            Report::Event { position, event, keep, audit } => Step::Event {
                audit: audit.map(|entry| (lane.seal.encode(&entry.record), entry)),
                ends: matches!(event, Event::Outcome(_)),
                log: keep.map(|life| (format!("{position} {}", life.as_millis()), lane.seal.encode(&event))),
                letter: lane.seal.encode(&Letter::Event(receipt.call, position, event)),
            },
        };
        Self { receipt, step }
    }

    fn bytes(&self) -> usize {
        match &self.step {
            Step::Event { letter, log, .. } => letter.len() * (1 + usize::from(log.is_some())),
            Step::Release { .. } => 0,
        }
    }

    fn ends_call(&self) -> bool {
        matches!(self.step, Step::Event { ends: true, .. })
    }

    fn ends_hold(&self) -> bool {
        !matches!(self.step, Step::Event { ends: false, .. })
    }
}

pub(super) async fn run(lane: Arc<Lane>, mut reported: mpsc::UnboundedReceiver<(Receipt, Report)>) {
    let mut last = 0;
    while let Some(first) = reported.recv().await {
        gather(last, || reported.len()).await;
        let (mut items, mut bytes) = (Vec::new(), 0);
        let mut next = Some(first);
        while let Some((receipt, report)) = next.take() {
            lane.backlog.fetch_sub(expendable_size(&report).unwrap_or(0), Ordering::Relaxed);
            let item = Item::new(&lane, receipt, report);
            bytes += item.bytes();
            items.push(item);
            if items.len() < BATCH_CALLS && bytes < BATCH_BYTES {
                next = reported.try_recv().ok();
            }
        }
        last = items.len();
        // Nearly always there is one holder. A call has one, so its reports stay in order.
        while let Some(holder) = items.first().map(|item| item.receipt.holder.clone()) {
            let same: Vec<Item> = items.extract_if(.., |item| item.receipt.holder == holder).collect();
            settle(&lane, &holder, &same, bytes).await;
            lane.let_go(same.iter().filter(|item| item.ends_hold()).map(|item| &item.receipt));
        }
    }
}

async fn settle(lane: &Lane, holder: &str, items: &[Item], bytes: usize) {
    let mut items: Vec<&Item> = items.iter().collect();
    let mut backoff = Backoff::default();
    while !items.is_empty() {
        match lane.shard().send::<Vec<String>>(&command(lane, holder, &items), patience_for(bytes)).await {
            Ok(lost) if lost.is_empty() => return,
            Ok(lost) => {
                tracing::debug!(queue = %lane.id, calls = lost.len(), "dropped reports on calls that another worker has now");
                items.retain(|item| !lost.contains(&item.receipt.entry.to_string()));
            }
            Err(fault) => backoff.pause(&fault).await,
        }
    }
}

fn command(lane: &Lane, holder: &str, items: &[&Item]) -> Command {
    let names = &lane.shard().keys;
    let mut keys = KeyList::starting_with(&[&lane.queue, &lane.leases]);
    // One inbox entry for each gateway, however many letters it gets.
    let mut posts: Vec<(ProcessId, usize, Vec<u8>)> = Vec::new();
    let (mut logs, mut audits) = (Vec::new(), Vec::new());
    for Item { receipt, step } in items {
        let Step::Event { letter, log, audit, .. } = step else { continue };
        audits.extend(
            audit
                .iter()
                .flat_map(|(record, entry)| super::audit::steps(entry, record, lane.shard(), &mut keys)),
        );
        let to = receipt.call.origin();
        match posts.iter_mut().find(|(gateway, ..)| *gateway == to) {
            Some((.., letters)) => {
                letters.push(b'\n');
                letters.extend_from_slice(letter);
            }
            None => posts.push((to, keys.position(names.inbox(to)), letter.clone())),
        }
        logs.extend(
            log.iter().map(|(place, event)| ("log", keys.position(names.log(receipt.call)), place, event)),
        );
    }

    let (ended, others): (Vec<&Item>, Vec<&Item>) = items.iter().partition(|item| item.ends_call());
    let lease = holder.rsplit_once('.').map_or("", |(lease, _)| lease);
    let mut command =
        script::SETTLE.on(keys.keys()).arg(lease).arg(holder).arg(ended.len()).arg(others.len());
    ended.iter().chain(&others).for_each(|item| command.push(item.receipt.entry.to_string()));
    logs.into_iter().for_each(|step| command.push(step));
    command.push(audits);
    posts.iter().for_each(|(_, key, letters)| command.push(("post", key, letters, "")));
    for item in others {
        if let Step::Release { attempt } = item.step {
            command.push(("release", item.receipt.entry.to_string(), attempt, ""));
        }
    }
    command
}
