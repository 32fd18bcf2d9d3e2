//! One queue, as this process uses it: its keys, and the two batchers that write to it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::inbox::Inbox;
use super::shard::Shard;
use super::{Cluster, outbox, submit};
use crate::backend::{Receipt, Report, Submission};
use crate::queue::{EntryId, QueueId};
use crate::seal::Seal;

/// Submissions that may wait for their batch. Past it, calls are refused as `overloaded`.
const SUBMISSION_BACKLOG: usize = 65_536;

pub(super) struct Lane {
    pub(super) id: QueueId,
    pub(super) inbox: Arc<Inbox>,
    pub(super) seal: Arc<Seal>,
    pub(super) queue: String,
    pub(super) leases: String,
    pub(super) submissions: mpsc::Sender<Submission>,
    /// Bounded by the slots, which limit outcomes, and by `backlog`, which limits all else.
    pub(super) reports: mpsc::UnboundedSender<(Receipt, Report)>,
    /// The bytes of progress and logging in `reports`.
    pub(super) backlog: AtomicUsize,
    /// The calls that this process has taken, until Redis has confirmed their end, with their holders.
    pub(super) held: Mutex<foldhash::HashMap<EntryId, Arc<str>>>,
}

impl Lane {
    pub(super) fn open(cluster: &Arc<Cluster>, id: &QueueId) -> Arc<Self> {
        let inbox = cluster.inbox_of_name(id.server.as_str(), id.partition).clone();
        let (submissions, submitted) = mpsc::channel(SUBMISSION_BACKLOG);
        let (reports, reported) = mpsc::unbounded_channel();
        let lane = Arc::new(Self {
            id: id.clone(),
            queue: inbox.shard.keys.queue(id),
            leases: inbox.shard.keys.leases(id),
            inbox,
            seal: cluster.switchboard.seal.clone(),
            submissions,
            reports,
            backlog: AtomicUsize::new(0),
            held: Mutex::default(),
        });
        cluster.spawn(submit::run(cluster.clone(), lane.clone(), submitted));
        cluster.spawn(outbox::run(lane.clone(), reported));
        lane
    }

    pub(super) fn shard(&self) -> &Shard {
        &self.inbox.shard
    }

    /// Forgets a call, unless it has come back to this process under another holder.
    pub(super) fn let_go<'a>(&self, receipts: impl IntoIterator<Item = &'a Receipt>) {
        let mut held = self.held.lock();
        for receipt in receipts {
            if held.get(&receipt.entry) == Some(&receipt.holder) {
                held.remove(&receipt.entry);
            }
        }
    }
}

/// The most calls in one script call. Lua can unpack a few thousand arguments.
pub(super) const BATCH_CALLS: usize = 500;
/// A batch closes once it holds this much, so that large payloads do not pile up in one command.
pub(super) const BATCH_BYTES: usize = 4 << 20;
