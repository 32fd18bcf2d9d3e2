//! The primitives of a back end, on Redis.

mod audit;
mod queues;
mod store;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::connection::{InvalidTls, RedisOptions};
use super::inbox_reader::InboxReader;
use super::offers::Offers;
use super::parcels::Parcels;
use super::queue::OpenQueues;
use super::shards::{Shard, Shards};
use super::wakeups::Wakeups;
use crate::backend::Backend;
use crate::concern::Concern;
use crate::error::Fallible;
use crate::room::{Purpose, Usage};
use crate::routing::Router;
use crate::stored::Seal;

pub(crate) struct RedisBackend {
    shards: Arc<Shards>,
    queues: Arc<OpenQueues>,
    router: Arc<Router>,
    seal: Arc<Seal>,
    parcels: Arc<Parcels>,
    /// One of each for each shard.
    offers: Vec<Offers>,
    wakeups: Vec<Arc<Wakeups>>,
    _stop_tasks: DropGuard,
}

impl RedisBackend {
    /// Starts the tasks that connect, and keep connecting. They end when this is dropped.
    pub(crate) fn connect(options: &RedisOptions, seal: Arc<Seal>) -> Result<Self, InvalidTls> {
        let router = Router::new();
        let shards = Arc::new(Shards::new(options, router.id)?);
        let stop = CancellationToken::new();
        let parcels = Arc::new(Parcels::new(shards.clone(), seal.clone()));
        let queues = Arc::new(OpenQueues::new(
            shards.clone(),
            seal.clone(),
            parcels.clone(),
            router.clone(),
            stop.clone(),
        ));
        let (mut offers, mut wakeups) = (Vec::new(), Vec::new());
        for inbox in &shards.inboxes {
            let reader = InboxReader {
                inbox: inbox.clone(),
                shards: shards.clone(),
                router: router.clone(),
                seal: seal.clone(),
                parcels: parcels.clone(),
            };
            tokio::spawn(stop.clone().run_until_cancelled_owned(reader.run()));
            let (sender, sending) = Offers::new(inbox.clone());
            tokio::spawn(stop.clone().run_until_cancelled_owned(sending));
            offers.push(sender);
            let listener = Wakeups::new(inbox.clone(), router.clone());
            tokio::spawn(stop.clone().run_until_cancelled_owned(listener.clone().run()));
            wakeups.push(listener);
        }
        tokio::spawn(stop.clone().run_until_cancelled_owned(shards.clone().follow_masters()));
        tokio::spawn(stop.clone().run_until_cancelled_owned(queues.clone().recover_for_callers()));
        Ok(Self { shards, queues, router, seal, parcels, offers, wakeups, _stop_tasks: stop.drop_guard() })
    }
}

#[async_trait]
impl Backend for RedisBackend {
    fn router(&self) -> &Arc<Router> {
        &self.router
    }

    fn set_logins(&self, options: &RedisOptions) {
        self.shards.set_logins(options);
    }

    fn now(&self) -> SystemTime {
        self.shards.inboxes[0].now()
    }

    fn concerns(&self) -> BTreeSet<Concern> {
        self.shards
            .inboxes
            .iter()
            .flat_map(|inbox| inbox.survey.lock().concerns().collect::<Vec<_>>())
            .chain((!self.usage().allows(Purpose::Extra, 0)).then_some(Concern::ShortOfMemory))
            .collect()
    }

    fn usage(&self) -> Usage {
        let fullest = self.shards.iter().map(|shard| shard.headroom.usage());
        let fullest = fullest.min_by_key(|usage| usage.limit.saturating_sub(usage.used));
        fullest.expect("there is a shard")
    }

    async fn is_cluster_current(&self) -> Fallible<bool> {
        self.parcels.are_known_to_all().await
    }

    fn shards(&self) -> usize {
        self.shards.count().into()
    }

    fn incarnation(&self) -> u64 {
        self.shards.iter().map(Shard::incarnation).sum()
    }

    fn health(&self) -> Fallible<()> {
        // With another shard down, some calls still work, and unreadiness would stop those too.
        self.shards.home().health()
    }
}
