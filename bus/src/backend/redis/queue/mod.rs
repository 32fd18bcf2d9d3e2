//! A server's queue: a stream, with one consumer group.
//!
//! | Module | Task |
//! |---|---|
//! | `submit` | One for each queue that a gateway uses: batches calls in, once those that need it are through `prepare` |
//! | `serving` | One for each queue that a worker serves. Its `reader` takes new calls and renews the `lease`, and its `collector` takes returned ones. Both start them through `claims`, and a `download` fetches large parameters |
//! | `watcher` | One for each shard: stands in for the readers that sleep, because their queues are empty |
//! | `outbox` | One for each queue: batches events and outcomes out, each as an `item`, once `uploads` has stored the large ones. `settle` has its commands |
//! | `recovery` | Finds the calls of dead workers and broken connections |

mod claims;
mod collector;
mod download;
mod handle;
mod item;
pub(super) mod key_home;
mod lease;
mod outbox;
pub(super) mod prepare;
mod reader;
pub(super) mod recovery;
mod serving;
pub(super) mod settle;
mod submit;
mod uploads;
mod watcher;

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::RwLock;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use self::claims::Claims;
pub(super) use self::handle::Prepared;
use self::handle::QueueHandle;
use self::watcher::Watcher;
use super::TICK;
use super::parcels::Parcels;
use super::shards::Shards;
use crate::backend::slots::ConsumerSlots;
use crate::routing::Router;
use crate::stored::{QueueId, Seal};

/// Submissions that may wait for their batch. Past it, calls are refused as `overloaded`.
const SUBMISSION_BACKLOG: usize = 65_536;

/// The queues that this process has used.
pub(super) struct OpenQueues {
    handles: RwLock<HashMap<QueueId, Arc<QueueHandle>>>,
    shards: Arc<Shards>,
    seal: Arc<Seal>,
    parcels: Arc<Parcels>,
    router: Arc<Router>,
    /// One for each shard.
    watchers: Vec<Arc<Watcher>>,
    /// Ends the tasks of every queue.
    stop: CancellationToken,
}

impl OpenQueues {
    pub(super) fn new(
        shards: Arc<Shards>,
        seal: Arc<Seal>,
        parcels: Arc<Parcels>,
        router: Arc<Router>,
        stop: CancellationToken,
    ) -> Self {
        let watchers: Vec<_> =
            shards.inboxes.iter().map(|inbox| Watcher::new(inbox.clone(), router.id)).collect();
        for watcher in &watchers {
            tokio::spawn(stop.clone().run_until_cancelled_owned(watcher.clone().run()));
        }
        Self { handles: RwLock::default(), shards, seal, parcels, router, watchers, stop }
    }

    /// Runs until the slots are closed, and Redis has confirmed the end of every call taken.
    pub(super) async fn consume(&self, id: &QueueId, slots: Arc<ConsumerSlots>) {
        let queue = self.get(id);
        let watcher = &self.watchers[usize::from(queue.shard().index)];
        serving::run(&Claims::new(self.router.clone(), queue, slots), watcher).await;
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
            self.router.tally.clone(),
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
    pub(super) async fn recover_for_callers(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TICK).await;
            let queues: Vec<_> = self.router.awaited_queues().iter().map(|id| self.get(id)).collect();
            // A failure shows in the shard's health, and the next tick tries again.
            join_all(queues.iter().map(|queue| recovery::recover_orphans(queue, self.router.id, None))).await;
        }
    }
}
