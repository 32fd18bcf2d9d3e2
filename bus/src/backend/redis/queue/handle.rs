//! One queue, as this process uses it: its keys, and the two batchers that write to it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::backend::Submission;
use crate::backend::outbox::{Receipt, Report};
use crate::backend::redis::shards::{Inbox, Shard};
use crate::stored::{EntryId, QueueId, Seal};

pub(crate) struct QueueHandle {
    pub(crate) id: QueueId,
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) seal: Arc<Seal>,
    /// The keys of the stream, and of its consumers' leases.
    pub(crate) key: String,
    pub(crate) leases: String,
    pub(crate) submissions: mpsc::Sender<Submission>,
    /// Bounded by the slots, which limit outcomes, and by `backlog`, which limits all else.
    pub(crate) reports: mpsc::UnboundedSender<(Receipt, Report)>,
    /// The bytes of progress and logging in `reports`.
    pub(crate) backlog: AtomicUsize,
    /// The calls that this process has taken, until Redis has confirmed their end, with their holders.
    pub(crate) held: Mutex<foldhash::HashMap<EntryId, Arc<str>>>,
}

impl QueueHandle {
    pub(crate) fn new(
        id: &QueueId,
        inbox: Arc<Inbox>,
        seal: Arc<Seal>,
        submissions: mpsc::Sender<Submission>,
        reports: mpsc::UnboundedSender<(Receipt, Report)>,
    ) -> Self {
        Self {
            id: id.clone(),
            key: inbox.shard.keys.queue(id),
            leases: inbox.shard.keys.leases(id),
            inbox,
            seal,
            submissions,
            reports,
            backlog: AtomicUsize::new(0),
            held: Mutex::default(),
        }
    }

    pub(crate) fn shard(&self) -> &Shard {
        &self.inbox.shard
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
