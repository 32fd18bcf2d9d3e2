//! A server's queue: a stream, with one consumer group.
//!
//! | Module | Task |
//! |---|---|
//! | `submit` | One for each queue that a gateway uses: batches calls in, once those that need it are through `prepare` |
//! | `reader` | One for each queue that a worker serves: takes calls, and renews its `lease`. A `download` fetches large parameters |
//! | `outbox` | One for each queue: batches events and outcomes out, each as an `item`, once `uploads` has stored the large ones |
//! | `recovery` | Finds the calls of dead workers and broken connections |
//!
//! Batches form by taking whatever is ready while the previous one is out, never by waiting.

pub(super) mod batch;
mod download;
mod handle;
mod item;
pub(super) mod key_home;
mod lease;
pub(super) mod outbox;
pub(super) mod prepare;
mod reader;
pub(super) mod recovery;
mod submit;
mod uploads;

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::RwLock;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

pub(super) use self::handle::Prepared;
use self::handle::QueueHandle;
pub(super) use self::reader::QueueReader;
use super::TICK;
use super::parcels::Parcels;
use super::shards::Shards;
use crate::routing::Router;
use crate::share::Tally;
use crate::stored::{QueueId, Seal};

/// Submissions that may wait for their batch. Past it, calls are refused as `overloaded`.
const SUBMISSION_BACKLOG: usize = 65_536;

/// The queues that this process has used.
pub(super) struct OpenQueues {
    handles: RwLock<HashMap<QueueId, Arc<QueueHandle>>>,
    shards: Arc<Shards>,
    seal: Arc<Seal>,
    parcels: Arc<Parcels>,
    tally: Tally,
    /// Ends the tasks of every queue.
    stop: CancellationToken,
}

impl OpenQueues {
    pub(super) fn new(
        shards: Arc<Shards>,
        seal: Arc<Seal>,
        parcels: Arc<Parcels>,
        tally: Tally,
        stop: CancellationToken,
    ) -> Self {
        Self { handles: RwLock::default(), shards, seal, parcels, tally, stop }
    }

    pub(super) fn get(&self, id: &QueueId) -> Arc<QueueHandle> {
        let known = self.handles.read().get(id).cloned();
        known.unwrap_or_else(|| {
            self.handles.write().entry(id.clone()).or_insert_with(|| self.open(id)).clone()
        })
    }

    fn open(&self, id: &QueueId) -> Arc<QueueHandle> {
        let (submissions, submitted) = mpsc::channel(SUBMISSION_BACKLOG);
        let (reports, reported) = mpsc::unbounded_channel();
        let inbox = self.shards.inbox_beside(id).clone();
        let queue = Arc::new(QueueHandle::new(
            id,
            inbox,
            self.seal.clone(),
            self.parcels.clone(),
            self.tally.clone(),
            submissions,
            reports,
        ));
        let submitting = submit::run(self.shards.clone(), queue.clone(), submitted);
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(submitting));
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(outbox::run(queue.clone(), reported)));
        queue
    }

    /// Recovers the queues that this process is waiting on, so that a call is answered even when its worker
    /// was the last one.
    pub(super) async fn recover_for_callers(self: Arc<Self>, router: Arc<Router>) {
        loop {
            tokio::time::sleep(TICK).await;
            let queues: Vec<_> = router.awaited_queues().iter().map(|id| self.get(id)).collect();
            // A failure shows in the shard's health, and the next tick tries again.
            join_all(queues.iter().map(|queue| recovery::recover_orphans(queue, router.id, None))).await;
        }
    }
}
