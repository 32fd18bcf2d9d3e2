//! Wakes the followers of calls, by word from the workers that add to their logs.
//!
//! Each queue has a channel. A process listens only while it has followers who wait, and only if its user may.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::{PushInfo, PushKind, Value};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::TICK;
use super::connection::fault::{Fault, REPLY_TIMEOUT};
use super::connection::script::{self, Command};
use super::shards::{Inbox, Shard};
use crate::routing::Router;
use crate::stored::QueueId;

/// How long a queue is listened to after the last wait.
const INTEREST: Duration = Duration::from_secs(10);
/// When a Redis that has no channels for this user is asked again.
const AFTER_REFUSAL: Duration = Duration::from_secs(60);

/// Of one shard.
pub(super) struct Wakeups {
    inbox: Arc<Inbox>,
    router: Arc<Router>,
    /// Each with when a follower last waited.
    wanted: Mutex<HashMap<QueueId, Instant>>,
    added: Notify,
}

impl Wakeups {
    pub(super) fn new(inbox: Arc<Inbox>, router: Arc<Router>) -> Arc<Self> {
        Arc::new(Self { inbox, router, wanted: Mutex::default(), added: Notify::new() })
    }

    pub(super) fn want(&self, queue: &QueueId) {
        if self.wanted.lock().insert(queue.clone(), Instant::now()).is_none() {
            self.added.notify_one();
        }
    }

    pub(super) async fn run(self: Arc<Self>) {
        loop {
            let Some(queue) = self.wanted().into_iter().next() else {
                self.added.notified().await;
                continue;
            };
            let pause = match self.listen_if_allowed(&queue).await {
                Ok(true) => continue,
                Err(fault) if !fault.is_unsupported => TICK,
                Ok(false) | Err(_) => AFTER_REFUSAL,
            };
            tokio::time::sleep(pause).await;
        }
    }

    fn shard(&self) -> &Shard {
        &self.inbox.shard
    }

    fn wanted(&self) -> HashSet<QueueId> {
        let mut wanted = self.wanted.lock();
        wanted.retain(|_, since| since.elapsed() < INTEREST);
        wanted.keys().cloned().collect()
    }

    async fn listen_if_allowed(&self, queue: &QueueId) -> Result<bool, Fault> {
        let ask = script::MAY_SUBSCRIBE.on([&self.inbox.key]).arg(self.shard().keys.news(queue));
        let is_allowed = self.shard().send(&ask, REPLY_TIMEOUT).await?;
        if is_allowed {
            self.listen().await?;
        }
        Ok(is_allowed)
    }

    /// Returns once a queue is no longer wanted. The next connection takes those that still are.
    async fn listen(&self) -> Result<(), Fault> {
        let router = self.router.clone();
        let mut connection = self.shard().subscriber(move |push| pass_on(&router, &push)).await?;
        let mut subscribed = HashSet::new();
        loop {
            let wanted = self.wanted();
            if wanted.is_empty() || !wanted.is_superset(&subscribed) {
                return Ok(());
            }
            for queue in wanted.difference(&subscribed) {
                let subscribe = Command::plain("SSUBSCRIBE").arg(self.shard().keys.news(queue));
                connection.send::<()>(&subscribe, REPLY_TIMEOUT).await?;
                self.router.wake_followers_in(queue);
            }
            subscribed = wanted;
            if tokio::time::timeout(TICK, self.added.notified()).await.is_err() {
                connection.send::<()>(&Command::plain("PING"), REPLY_TIMEOUT).await?;
            }
        }
    }
}

/// A message holds the ids of calls, with spaces between them.
fn pass_on(router: &Router, push: &PushInfo) -> Result<(), std::convert::Infallible> {
    if let (PushKind::SMessage, [_, Value::BulkString(calls)]) = (&push.kind, &push.data[..]) {
        for call in String::from_utf8_lossy(calls).split(' ').filter_map(|call| call.parse().ok()) {
            router.wake_followers(call);
        }
    }
    Ok(())
}
