//! Puts a gateway's calls in one queue, each exactly once.
//!
//! One batch is out at a time, and batches are numbered. Redis remembers the last number with its
//! verdicts, so a batch whose reply was lost can simply be sent again.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use mcpq_protocol::{Failure, Reason};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::handle::{Prepared, QueueHandle};
use super::key_home::Claim;
use super::prepare;
use crate::admission::Refusal;
use crate::backend::Submission;
use crate::backend::redis::batch::{BATCH_ARGUMENTS, BATCH_BYTES, BATCH_CALLS, LastBatch};
use crate::backend::redis::connection::fault::{Backoff, Fault, timeout_for};
use crate::backend::redis::connection::script::{self, Command, KeyList};
use crate::backend::redis::shards::admission::{self, Checks};
use crate::backend::redis::shards::{BRIEF_OUTAGE, RETRY_BUDGET, Shards};
use crate::error::Unavailable;
use crate::room::Purpose;
use crate::stored::{Enqueued, EntryId, KeyedCall};

/// For this long the workers' slots are not counted again, unless the calls come near their number.
const SLOTS_LIFE: Duration = Duration::from_millis(250);

pub(crate) async fn run(
    shards: Arc<Shards>,
    queue: Arc<QueueHandle>,
    mut submitted: mpsc::Receiver<Prepared>,
) {
    let mut batch =
        Batch { shards: &shards, queue: &queue, number: 0, calls: Vec::new(), bytes: 0, slots: None };
    let mut last = LastBatch::default();
    while let Some(first) = submitted.recv().await {
        queue.submission_pacer.fill(&mut last, || submitted.len()).await;
        let mut arguments = arguments_of(&first.submission);
        batch.add(first);
        // Half, which leaves room for a last call under any number of rate limits that a person would write.
        while batch.calls.len() < BATCH_CALLS
            && arguments < BATCH_ARGUMENTS / 2
            && batch.bytes < BATCH_BYTES
            && let Ok(next) = submitted.try_recv()
        {
            arguments += arguments_of(&next.submission);
            batch.add(next);
        }
        last.size = batch.calls.len();
        batch.submit().await;
    }
}

/// At most: its five arguments, and the keys of its session, its idempotency key and its buckets.
fn arguments_of(submission: &Submission) -> usize {
    7 + submission.admission.buckets.len()
}

struct Batch<'a> {
    shards: &'a Arc<Shards>,
    queue: &'a Arc<QueueHandle>,
    number: u64,
    calls: Vec<Encoded>,
    bytes: usize,
    /// How many slots the queue's workers were last found to have, and when.
    slots: Option<(usize, Instant)>,
}

struct Encoded {
    prepared: Prepared,
    payload: Vec<u8>,
}

impl Encoded {
    /// The meaning of the script's word for this call.
    fn read_verdict(&self, word: &str) -> Result<EntryId, Refusal> {
        word.parse().map_err(|()| {
            let earlier =
                self.prepared.submission.call.key().and_then(|key| KeyedCall::from_header(key.id, word));
            earlier.map_or_else(|| admission::refusal(word), |earlier| Refusal::KeyTaken(earlier.into()))
        })
    }

    /// Its idempotency key, as the script takes it.
    fn key_argument(&self, queue: &QueueHandle, keys: &mut KeyList) -> String {
        let Submission { id, call, .. } = &self.prepared.submission;
        let Some(key) = call.key() else { return String::new() };
        let position = keys.position(queue.shard().keys.key(key.id));
        let header = key.header(*id, call.timeout_ms, call.party(), &queue.id);
        let claim = self.prepared.claim.unwrap_or(Claim::MAX);
        format!("{position} {} {claim} {header}", call.timeout_ms + key.life_ms)
    }
}

impl Batch<'_> {
    fn add(&mut self, mut prepared: Prepared) {
        let Prepared { submission, parcel, claim } = &mut prepared;
        let payload = self.queue.seal.encode(&Enqueued(submission.id, &submission.call, *parcel));
        // A call whose claim is revoked is encoded again.
        if claim.is_none() {
            submission.call.params = None;
        }
        // One that is too large must not take its batch with it.
        if let Err(fault) = self.queue.shard().check_size(|| payload.len() + 2 * BATCH_BYTES) {
            return prepared.conclude(self.queue, Err(Unavailable::from(fault).into()));
        }
        self.bytes += payload.len();
        self.calls.push(Encoded { prepared, payload });
    }

    async fn submit(&mut self) {
        if self.shards.count() > 1 {
            self.admit_on_other_shards().await;
        }
        self.number += 1;
        let before = self.redis_identity();
        let verdicts = if self.calls.is_empty() { Ok(String::new()) } else { self.send().await };
        let mut words = verdicts.as_deref().unwrap_or_default().split(' ');
        for call in self.calls.drain(..) {
            match (&verdicts, words.next().unwrap_or_default()) {
                (Ok(_), "revoked") => prepare::submit(self.shards, self.queue.clone(), call.prepared),
                (Ok(_), word) => call.prepared.conclude(self.queue, call.read_verdict(word)),
                (Err(refusal), _) => call.prepared.conclude(self.queue, Err(refusal.clone())),
            }
        }
        if let Some(slots) = words.next().and_then(|slots| slots.parse().ok()) {
            self.slots = Some((slots, Instant::now()));
        }
        self.queue.shard().headroom.note_written(self.bytes);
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
        let admissions: Vec<_> = self.calls.iter().map(|call| &call.prepared.submission.admission).collect();
        let mut verdicts =
            admission::admit(self.shards, &admissions, Some(self.queue.shard().index)).await.into_iter();
        self.calls.retain(|call| match verdicts.next() {
            Some(Err(refusal)) => {
                call.prepared.conclude(self.queue, Err(refusal));
                false
            }
            _ => true,
        });
    }

    async fn send(&self) -> Result<String, Refusal> {
        let (shard, inbox) = (self.queue.shard(), &self.queue.inbox);
        shard.check_outage()?;
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        let is_short_of_memory = !shard.usage().await.allows(Purpose::Waiting, 0);
        let mut command = self.command(is_short_of_memory);
        let mut may_be_queued = false;
        loop {
            let fault = match shard.send(&command, timeout_for(self.bytes)).await {
                Ok(Some(verdicts)) => return Ok(verdicts),
                // Redis has forgotten whether it took the batch, and a worker may have run it meanwhile.
                Ok(None) if may_be_queued => return Err(outcome_unknown()),
                Ok(None) => {
                    let presence = inbox.register(false).await;
                    command = self.command(is_short_of_memory);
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

    fn command(&self, is_short_of_memory: bool) -> Command {
        let (queue, shard) = (self.queue, self.queue.shard());
        let mut keys = KeyList::starting_with(&[
            &shard.keys.sessions(),
            &queue.inbox.process_key,
            &queue.key,
            &queue.leases,
            &queue.line,
            &queue.turns,
        ]);
        let checks_of = |call: &Encoded| {
            (
                Checks::of(&call.prepared.submission.admission, self.shards, shard, &mut keys),
                call.key_argument(queue, &mut keys),
            )
        };
        let checks: Vec<_> = self.calls.iter().map(checks_of).collect();

        let mut command = script::SUBMIT
            .on(keys.keys())
            .arg(self.shards.session_idle_ms)
            .arg(queue.inbox.epoch.load(Ordering::Acquire))
            .arg(self.number)
            .arg(self.calls.last().map_or(0, |call| call.prepared.submission.max_waiting))
            .arg(is_short_of_memory)
            .arg(self.slots.filter(|(_, found)| found.elapsed() < SLOTS_LIFE).map_or(0, |(slots, _)| slots));
        for ((checks, key), Encoded { prepared: Prepared { submission, .. }, payload }) in
            checks.iter().zip(&self.calls)
        {
            checks.push_to(&mut command);
            command.push_text(format_args!("{} {}", submission.call.party(), submission.call.timeout_ms));
            command.push((key, payload));
        }
        command
    }
}

fn outcome_unknown() -> Refusal {
    Failure::maybe_run(Reason::Unavailable, "the gateway lost its queue while it was passing the call on")
        .into()
}
