//! Puts a gateway's calls in one queue, each exactly once.
//!
//! One batch is out at a time, and batches are numbered. Redis remembers the last number with its
//! verdicts, so a batch whose reply was lost can simply be sent again.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use mcpq_protocol::{Failure, Reason};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::batch::{self, BATCH_ARGUMENTS, BATCH_BYTES, BATCH_CALLS};
use super::handle::QueueHandle;
use crate::admission::Refusal;
use crate::backend::Submission;
use crate::backend::redis::connection::fault::{Backoff, Fault, timeout_for};
use crate::backend::redis::connection::script::{self, Command, KeyList};
use crate::backend::redis::shards::admission::{self, Checks};
use crate::backend::redis::shards::{BRIEF_OUTAGE, RETRY_BUDGET, Shards};
use crate::error::Unavailable;

pub(crate) async fn run(
    shards: Arc<Shards>,
    queue: Arc<QueueHandle>,
    mut submitted: mpsc::Receiver<Submission>,
) {
    let mut batch = Batch { shards: &shards, queue: &queue, number: 0, calls: Vec::new(), bytes: 0 };
    let mut previous_size = 0;
    while let Some(first) = submitted.recv().await {
        batch::fill(previous_size, || submitted.len()).await;
        let mut arguments = arguments_of(&first);
        batch.add(first);
        // Half, which leaves room for a last call under any number of rate limits that a person would write.
        while batch.calls.len() < BATCH_CALLS
            && arguments < BATCH_ARGUMENTS / 2
            && batch.bytes < BATCH_BYTES
            && let Ok(next) = submitted.try_recv()
        {
            arguments += arguments_of(&next);
            batch.add(next);
        }
        previous_size = batch.calls.len();
        batch.submit().await;
    }
}

/// At most: its two checks and its payload, and the keys of its session and its buckets.
fn arguments_of(submission: &Submission) -> usize {
    4 + submission.admission.buckets.len()
}

struct Batch<'a> {
    shards: &'a Shards,
    queue: &'a QueueHandle,
    number: u64,
    /// Each with its encoded form.
    calls: Vec<(Submission, Vec<u8>)>,
    bytes: usize,
}

impl Batch<'_> {
    fn add(&mut self, submission: Submission) {
        let payload = self.queue.seal.encode(&(submission.id, &submission.call));
        self.bytes += payload.len();
        self.calls.push((submission, payload));
    }

    async fn submit(&mut self) {
        if self.shards.count() > 1 {
            self.admit_on_other_shards().await;
        }
        self.number += 1;
        let before = self.redis_identity();
        let verdicts = if self.calls.is_empty() { Ok(String::new()) } else { self.send().await };
        let mut words = verdicts.as_deref().unwrap_or_default().split(' ');
        for (submission, _) in self.calls.drain(..) {
            let word = words.next().unwrap_or_default();
            submission.replies.set_entry(match &verdicts {
                Ok(_) => word.parse().map_err(|()| admission::refusal(word)),
                Err(refusal) => Err(refusal.clone()),
            });
        }
        // A search for lost calls that ran meanwhile could not see these calls, and the server that took
        // them may be gone.
        if self.redis_identity() != before {
            self.queue.inbox.needs_resync.store(true, Ordering::Release);
        }
        self.bytes = 0;
    }

    /// Changes when Redis is replaced, or has forgotten this process.
    fn redis_identity(&self) -> (u64, u64) {
        (self.queue.shard().incarnation(), self.queue.inbox.epoch.load(Ordering::Acquire))
    }

    async fn admit_on_other_shards(&mut self) {
        let admissions: Vec<_> = self.calls.iter().map(|(submission, _)| &submission.admission).collect();
        let mut verdicts =
            admission::admit(self.shards, &admissions, Some(self.queue.shard().index)).await.into_iter();
        self.calls.retain(|(submission, _)| match verdicts.next() {
            Some(Err(refusal)) => {
                submission.replies.set_entry(Err(refusal));
                false
            }
            _ => true,
        });
    }

    async fn send(&self) -> Result<String, Refusal> {
        let (shard, inbox) = (self.queue.shard(), &self.queue.inbox);
        shard.check_outage()?;
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        let mut command = self.command();
        let mut may_be_queued = false;
        loop {
            let fault = match shard.send(&command, timeout_for(self.bytes)).await {
                Ok(Some(verdicts)) => return Ok(verdicts),
                // Redis has forgotten whether it took the batch, and a worker may have run it meanwhile.
                Ok(None) if may_be_queued => return Err(outcome_unknown()),
                Ok(None) => {
                    let presence = inbox.register(false).await;
                    command = self.command();
                    presence.err().unwrap_or_else(|| Fault::refused("this gateway is not registered"))
                }
                Err(fault) => {
                    may_be_queued |= fault.may_have_taken_effect();
                    fault
                }
            };
            if may_be_queued && started.elapsed() > RETRY_BUDGET {
                return Err(outcome_unknown());
            }
            if !may_be_queued && started.elapsed() > BRIEF_OUTAGE {
                return Err(Unavailable::from(fault).into());
            }
            backoff.pause(&fault).await;
        }
    }

    fn command(&self) -> Command {
        let (queue, shard) = (self.queue, self.queue.shard());
        let mut keys = KeyList::starting_with(&[
            &shard.keys.sessions(),
            &queue.inbox.process_key,
            &queue.key,
            &queue.leases,
        ]);
        let checks_of = |(submission, _): &(Submission, _)| {
            Checks::of(&submission.admission, self.shards, shard, &mut keys)
        };
        let checks: Vec<Checks> = self.calls.iter().map(checks_of).collect();
        let mut command = script::SUBMIT
            .on(keys.keys())
            .arg(self.shards.session_idle_ms)
            .arg(queue.inbox.epoch.load(Ordering::Acquire))
            .arg(self.number)
            .arg(self.calls.last().map_or(0, |(submission, _)| submission.max_waiting));
        for (checks, (_, payload)) in checks.iter().zip(&self.calls) {
            checks.push_to(&mut command);
            command.push(payload);
        }
        command
    }
}

fn outcome_unknown() -> Refusal {
    Failure::maybe_run(Reason::Unavailable, "the gateway lost its queue while it was passing the call on")
        .into()
}
