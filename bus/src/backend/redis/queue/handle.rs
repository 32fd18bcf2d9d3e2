//! One queue, as this process uses it: its keys, and the two batchers that write to it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::key_home::Claim;
use crate::admission::Refusal;
use crate::backend::Submission;
use crate::backend::outbox::{Receipt, Report};
use crate::backend::redis::batch::Pacer;
use crate::backend::redis::parcels::Parcels;
use crate::backend::redis::shards::{Inbox, Shard};
use crate::share::Tally;
use crate::stored::{Enqueued, EntryId, Parcel, QueueId, Seal};

pub(crate) struct QueueHandle {
    pub(crate) id: QueueId,
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) seal: Arc<Seal>,
    pub(crate) parcels: Arc<Parcels>,
    pub(crate) tally: Tally,
    /// The keys of the stream, of its consumers' leases, and of the lanes' counts and order (see `line.lua`).
    pub(crate) key: String,
    pub(crate) leases: String,
    pub(crate) line: String,
    pub(crate) turns: String,
    pub(crate) submissions: mpsc::Sender<Prepared>,
    pub(crate) submission_pacer: Pacer,
    /// Bounded by the slots, which limit outcomes, and by `backlog`, which limits all else.
    pub(crate) reports: mpsc::UnboundedSender<(Receipt, Report)>,
    pub(crate) report_pacer: Pacer,
    /// The bytes of progress and logging in `reports`.
    pub(crate) backlog: AtomicUsize,
    /// The calls that this process has taken, until Redis has confirmed their end, with their holders.
    pub(crate) held: Mutex<foldhash::HashMap<EntryId, Arc<str>>>,
}

/// A call on its way into the queue, with what has been done for it so far.
pub(crate) struct Prepared {
    pub(super) submission: Submission,
    /// Where its parameters have gone, if they travel apart.
    pub(super) parcel: Option<Parcel>,
    pub(super) claim: Option<Claim>,
}

impl Prepared {
    pub(crate) fn new(submission: Submission) -> Self {
        Self { submission, parcel: None, claim: None }
    }

    pub(super) fn conclude(&self, queue: &QueueHandle, entry: Result<EntryId, Refusal>) {
        let may_be_queued = match &entry {
            Ok(_) => true,
            Err(Refusal::Failed(failure)) => failure.may_have_run,
            Err(Refusal::NoSession | Refusal::KeyTaken(_)) => false,
        };
        if let Some(parcel) = self.parcel.filter(|_| !may_be_queued) {
            queue.parcels.discard(parcel);
        }
        self.submission.replies.set_entry(entry);
    }
}

impl QueueHandle {
    pub(crate) fn new(
        id: &QueueId,
        inbox: Arc<Inbox>,
        seal: Arc<Seal>,
        parcels: Arc<Parcels>,
        tally: Tally,
        submissions: mpsc::Sender<Prepared>,
        reports: mpsc::UnboundedSender<(Receipt, Report)>,
    ) -> Self {
        Self {
            id: id.clone(),
            key: inbox.shard.keys.queue(id),
            leases: inbox.shard.keys.leases(id),
            line: inbox.shard.keys.line(id),
            turns: inbox.shard.keys.turns(id),
            inbox,
            parcels,
            tally,
            seal,
            submissions,
            reports,
            submission_pacer: Pacer::default(),
            report_pacer: Pacer::default(),
            backlog: AtomicUsize::new(0),
            held: Mutex::default(),
        }
    }

    pub(crate) fn shard(&self) -> &Shard {
        &self.inbox.shard
    }

    /// Reads an entry: its call, and the parcel that holds the call's parameters if one does.
    pub(crate) fn decode(&self, payload: &[u8]) -> Option<Enqueued> {
        self.seal.decode(payload)
    }

    /// Forgets a call, unless it has come back to this process under another holder.
    pub(crate) fn forget<'a>(&self, receipts: impl IntoIterator<Item = &'a Receipt>) {
        let mut held = self.held.lock();
        for receipt in receipts {
            if held.get(&receipt.entry) == Some(&receipt.holder) {
                held.remove(&receipt.entry);
            }
        }
    }
}
