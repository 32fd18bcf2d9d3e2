//! Puts a gateway's calls in one queue, each exactly once.
//!
//! One batch is out at a time, and batches are numbered. Redis remembers the last number with its
//! verdicts, so a batch whose reply was lost can simply be sent again.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use mcpq_protocol::{Failure, Reason};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::fault::{Backoff, Fault, patience_for};
use super::gather::gather;
use super::lane::{BATCH_BYTES, BATCH_CALLS, Lane};
use super::script::{self, Command, KeyList};
use super::shard::{BRIEF_OUTAGE, RETRY_BUDGET};
use super::{Cluster, admit};
use crate::backend::Submission;
use crate::{Refusal, Unavailable};

pub(super) async fn run(cluster: Arc<Cluster>, lane: Arc<Lane>, mut submitted: mpsc::Receiver<Submission>) {
    let mut batch = Batch { cluster: &cluster, lane: &lane, number: 0, calls: Vec::new(), bytes: 0 };
    let mut last = 0;
    while let Some(first) = submitted.recv().await {
        gather(last, || submitted.len()).await;
        batch.add(first);
        while batch.calls.len() < BATCH_CALLS
            && batch.bytes < BATCH_BYTES
            && let Ok(next) = submitted.try_recv()
        {
            batch.add(next);
        }
        last = batch.calls.len();
        batch.submit().await;
    }
}

struct Batch<'a> {
    cluster: &'a Cluster,
    lane: &'a Lane,
    number: u64,
    calls: Vec<(Submission, Vec<u8>)>,
    bytes: usize,
}

impl Batch<'_> {
    fn add(&mut self, submission: Submission) {
        let payload = self.lane.seal.encode(&(submission.id, &submission.call));
        self.bytes += payload.len();
        self.calls.push((submission, payload));
    }

    async fn submit(&mut self) {
        if self.cluster.shards() > 1 {
            self.admit_on_other_shards().await;
        }
        self.number += 1;
        let before = (self.lane.shard().lineage(), self.lane.inbox.epoch.load(Ordering::Acquire));
        let verdicts = if self.calls.is_empty() { Ok(String::new()) } else { self.send().await };
        let mut words = verdicts.as_deref().unwrap_or_default().split(' ');
        for (submission, _) in self.calls.drain(..) {
            let word = words.next().unwrap_or_default();
            submission.mailbox.decide(match &verdicts {
                Ok(_) => word.parse().map_err(|()| admit::refusal(word)),
                Err(refusal) => Err(refusal.clone()),
            });
        }
        // A search for lost calls that ran meanwhile could not see these calls, and the server that took them may be gone.
        if before != (self.lane.shard().lineage(), self.lane.inbox.epoch.load(Ordering::Acquire)) {
            self.lane.inbox.disturbed.store(true, Ordering::Release);
        }
        self.bytes = 0;
    }

    async fn admit_on_other_shards(&mut self) {
        let admissions: Vec<_> = self.calls.iter().map(|(submission, _)| &submission.admission).collect();
        let mut verdicts =
            self.cluster.admit_elsewhere(&admissions, Some(self.lane.shard().index)).await.into_iter();
        self.calls.retain(|(submission, _)| match verdicts.next() {
            Some(Err(refusal)) => {
                submission.mailbox.decide(Err(refusal));
                false
            }
            _ => true,
        });
    }

    async fn send(&self) -> Result<String, Refusal> {
        let (shard, inbox) = (self.lane.shard(), &self.lane.inbox);
        shard.worth_trying()?;
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        let mut command = self.command();
        let mut may_be_queued = false;
        loop {
            let fault = match shard.send(&command, patience_for(self.bytes)).await {
                Ok(Some(verdicts)) => return Ok(verdicts),
                // Redis has forgotten whether it took the batch, and a worker may have run it meanwhile.
                Ok(None) if may_be_queued => return Err(unknown()),
                Ok(None) => {
                    let presence = inbox.be_present(false).await;
                    command = self.command();
                    presence.err().unwrap_or_else(|| Fault::refused("this gateway is not registered"))
                }
                Err(fault) => {
                    may_be_queued |= fault.may_have_taken_effect();
                    fault
                }
            };
            match may_be_queued {
                true if started.elapsed() > RETRY_BUDGET => return Err(unknown()),
                false if started.elapsed() > BRIEF_OUTAGE => return Err(Unavailable::from(fault).into()),
                _ => backoff.pause(&fault).await,
            }
        }
    }

    fn command(&self) -> Command {
        let (lane, shard) = (self.lane, self.lane.shard());
        let mut keys = KeyList::starting_with(&[
            &shard.keys.sessions(),
            &lane.inbox.process_key,
            &lane.queue,
            &lane.leases,
        ]);
        let gates =
            self.calls.iter().map(|(it, _)| self.cluster.gate_arguments(&it.admission, shard, &mut keys));
        let gates: Vec<_> = gates.collect();
        let mut command = script::SUBMIT
            .on(keys.keys())
            .arg(self.cluster.session_idle_ms)
            .arg(lane.inbox.epoch.load(Ordering::Acquire))
            .arg(self.number)
            .arg(self.calls.last().map_or(0, |(submission, _)| submission.max_waiting));
        for (gate, (_, payload)) in gates.iter().zip(&self.calls) {
            command.push(gate);
            command.push(payload);
        }
        command
    }
}

fn unknown() -> Refusal {
    Failure::maybe_run(Reason::Unavailable, "the gateway lost its queue while it was passing the call on")
        .into()
}
