//! The connections to the master of one shard, replaced whenever they fail or the master moves.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use deadpool_redis::{Connection, Manager, Pool};
use parking_lot::Mutex;
use redis::FromRedisValue;
use redis::aio::MultiplexedConnection;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::fault::{Backoff, Fault, Kind, PATIENCE, within};
use super::keys::Keys;
use super::locator::{Layout, Locator};
use super::options::{Address, Dialer};
use super::script::Command;
use crate::Unavailable;
use crate::backend::Fallible;

/// How long a request waits for a reconnection before it is refused.
pub(super) const BRIEF_OUTAGE: Duration = Duration::from_secs(1);
/// How long to go on repeating a command that may have taken effect.
pub(super) const RETRY_BUDGET: Duration = Duration::from_secs(5);
const BULK_CONNECTIONS: usize = 2;
const BULK_PATIENCE: Duration = Duration::from_secs(15);

pub(super) struct Shard {
    pub(super) index: u16,
    pub(super) keys: Keys,
    locator: Arc<Locator>,
    route: Mutex<Option<Arc<Route>>>,
    /// Held while connecting, so that a crowd of commands makes one connection. Holds the last failure.
    dialing: tokio::sync::Mutex<Option<(Instant, String)>>,
    /// The current master, and a token that is cancelled when it is replaced.
    master: Mutex<(Option<Address>, CancellationToken)>,
    /// The `run_id` of the server last reached.
    run_id: Mutex<Option<String>>,
    /// Counts the times that another server, or the same one restarted, took its place. Each may have lost writes.
    lineage: AtomicU64,
    /// Since when and why the shard cannot take calls.
    outage: Mutex<Option<(Instant, Unavailable)>>,
}

struct Route {
    /// Carries every short command.
    shared: MultiplexedConnection,
    /// For blocking reads and bulky values, which would hold up the rest.
    pool: Pool,
    moved: CancellationToken,
}

/// A connection of its own, for blocking reads.
pub(super) struct Exclusive {
    connection: MultiplexedConnection,
    moved: CancellationToken,
}

impl Exclusive {
    pub(super) async fn send<T: FromRedisValue>(
        &mut self,
        command: &Command,
        patience: Duration,
    ) -> Result<T, Fault> {
        let reply =
            self.moved.run_until_cancelled(within(patience, command.send(&mut self.connection))).await;
        reply.unwrap_or_else(|| Err(Fault::unreachable("the master has changed")))
    }
}

impl Shard {
    pub(super) fn new(index: u16, keys: Keys, locator: Arc<Locator>) -> Self {
        let outage = Mutex::new(Some((Instant::now(), Unavailable("Redis: not connected yet".into()))));
        Self {
            index,
            keys,
            locator,
            outage,
            route: Mutex::default(),
            dialing: Default::default(),
            master: Mutex::default(),
            run_id: Mutex::default(),
            lineage: AtomicU64::new(0),
        }
    }

    pub(super) fn lineage(&self) -> u64 {
        self.lineage.load(Ordering::Acquire)
    }

    /// The lineage of the server that the next command will reach.
    pub(super) async fn connect(&self) -> Result<u64, Fault> {
        self.route().await.map(|_| self.lineage())
    }

    pub(super) fn health(&self) -> Fallible<()> {
        self.outage.lock().as_ref().map_or(Ok(()), |(_, cause)| Err(cause.clone()))
    }

    /// Fails once an outage has lasted too long to be worth waiting out.
    pub(super) fn worth_trying(&self) -> Fallible<()> {
        match &*self.outage.lock() {
            Some((since, cause)) if since.elapsed() > BRIEF_OUTAGE => Err(cause.clone()),
            _ => Ok(()),
        }
    }

    pub(super) fn set_health(&self, health: Fallible<()>) {
        let mut outage = self.outage.lock();
        match (health, outage.take()) {
            (Ok(()), None) => {}
            (Ok(()), Some(_)) => tracing::info!(shard = self.index, "Redis is ready"),
            (Err(cause), earlier) => {
                if earlier.as_ref().is_none_or(|(_, known)| *known != cause) {
                    tracing::warn!(shard = self.index, %cause, "Redis is unavailable");
                }
                *outage = Some((earlier.map_or_else(Instant::now, |(since, _)| since), cause));
            }
        }
    }

    /// Notes where the master is. If it has moved, every connection to the old one is given up: a
    /// deposed master goes on taking writes for a while, and then loses them.
    pub(super) fn follow(&self, layout: &Layout) -> Result<(Address, CancellationToken), Fault> {
        let address = layout.master_of(self.keys.slot)?;
        let mut master = self.master.lock();
        if master.0.as_ref() != Some(address) {
            std::mem::replace(&mut *master, (Some(address.clone()), CancellationToken::new())).1.cancel();
        }
        Ok((address.clone(), master.1.clone()))
    }

    /// Asks afresh where the master is. An [`Exclusive`] to a deposed one fails from then on.
    pub(super) async fn confirm_master(&self) -> Result<(), Fault> {
        self.follow(&self.locator.layout().await?).map(drop)
    }

    fn current_route(&self) -> Option<Arc<Route>> {
        self.route.lock().clone().filter(|route| !route.moved.is_cancelled())
    }

    async fn route(&self) -> Result<Arc<Route>, Fault> {
        match self.current_route() {
            Some(route) => Ok(route),
            None => Box::pin(self.reconnect()).await,
        }
    }

    async fn reconnect(&self) -> Result<Arc<Route>, Fault> {
        let asked = Instant::now();
        let mut last_failure = self.dialing.lock().await;
        match (self.current_route(), &*last_failure) {
            (Some(route), _) => return Ok(route),
            (None, Some((failed, cause))) if *failed > asked => return Err(Fault::unreachable(cause)),
            (None, _) => {}
        }
        let route = self.dial().await.inspect_err(|fault| {
            *last_failure = Some((Instant::now(), fault.to_string()));
            self.locator.doubt();
        })?;
        Ok(self.route.lock().insert(Arc::new(route)).clone())
    }

    async fn dial(&self) -> Result<Route, Fault> {
        let (address, moved) = self.follow(&self.locator.layout().await?)?;
        let manager = Manager::new_with_config(self.locator.dialer.data_node(&address), Dialer::config())?;
        // Blocking readers leave the pool for good, so its size bounds only the bulky work.
        let pool =
            Pool::builder(manager).max_size(BULK_CONNECTIONS + 1).build().map_err(Fault::unreachable)?;
        let mut shared = Connection::take(checkout(&pool).await?);
        let info: String = within(PATIENCE, redis::cmd("INFO").arg("server").query_async(&mut shared))
            .await
            .map_err(Fault::unreachable)?;
        let run_id = info.lines().find(|line| line.starts_with("run_id:")).unwrap_or_default();
        if self.run_id.lock().replace(run_id.into()).is_some_and(|earlier| earlier != run_id) {
            self.lineage.fetch_add(1, Ordering::AcqRel);
        }
        Ok(Route { shared, pool, moved })
    }

    /// Drops the shared connection, because another one to the same node has failed.
    pub(super) fn distrust(&self, fault: &Fault) {
        if fault.kind != Kind::Refused {
            *self.route.lock() = None;
        }
    }

    pub(super) async fn exclusive(&self) -> Result<Exclusive, Fault> {
        let route = self.route().await?;
        let connection = checkout(&route.pool).await.inspect_err(|fault| self.distrust(fault))?;
        Ok(Exclusive { connection: Connection::take(connection), moved: route.moved.clone() })
    }

    /// Sends a command once.
    pub(super) async fn send<T: FromRedisValue>(
        &self,
        command: &Command,
        patience: Duration,
    ) -> Result<T, Fault> {
        let route = self.route().await?;
        let reply = within(patience, command.send(&mut route.shared.clone())).await;
        if reply.as_ref().is_err_and(|fault| fault.kind != Kind::Refused) {
            self.route.lock().take_if(|current| Arc::ptr_eq(current, &route));
        }
        if reply.as_ref().is_err_and(|fault| fault.kind == Kind::Unreachable) {
            self.locator.doubt();
        }
        reply
    }

    /// Sends a command that is safe to repeat, through a brief outage if need be.
    pub(super) async fn query<T: FromRedisValue>(&self, command: &Command) -> Fallible<T> {
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            let fault = match self.send(command, backoff.patience()).await {
                Ok(reply) => return Ok(reply),
                Err(fault) => fault,
            };
            let budget = if fault.kind == Kind::Silent { RETRY_BUDGET } else { BRIEF_OUTAGE };
            if started.elapsed() > budget || self.worth_trying().is_err() {
                return Err(fault.into());
            }
            backoff.pause(&fault).await;
        }
    }

    /// Sends a command whose arguments or reply may run to megabytes.
    pub(super) async fn query_bulk<T: FromRedisValue>(&self, command: &Command) -> Fallible<T> {
        let route = self.route().await?;
        let mut connection = checkout(&route.pool).await.inspect_err(|fault| self.distrust(fault))?;
        Ok(within(BULK_PATIENCE, command.send(&mut connection)).await?)
    }
}

async fn checkout(pool: &Pool) -> Result<Connection, Fault> {
    match tokio::time::timeout(PATIENCE, pool.get()).await {
        Ok(Ok(connection)) => Ok(connection),
        Ok(Err(deadpool_redis::PoolError::Backend(cause))) => Err(Fault::unreachable(cause)),
        Ok(Err(cause)) => Err(Fault::unreachable(cause)),
        Err(_) => Err(Fault::unreachable("timed out while connecting")),
    }
}
