//! The connections to the master of one shard, replaced whenever they fail or the master moves.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use deadpool_redis::{Connection, Manager, Pool};
use parking_lot::Mutex;
use redis::aio::{AsyncPushSender, MultiplexedConnection};
use redis::{Client, FromRedisValue, ProtocolVersion};
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::headroom::Headroom;
use super::keys::Keys;
use crate::backend::redis::connection::fault::{Backoff, Fault, Kind, REPLY_TIMEOUT, with_timeout};
use crate::backend::redis::connection::script::{Command, Request};
use crate::backend::redis::connection::{Address, Dialer, Layout, Locator, RedisOptions};
use crate::error::{Fallible, Unavailable};
use crate::room::Usage;

/// How long a request waits for a reconnection before it is refused.
pub(crate) const BRIEF_OUTAGE: Duration = Duration::from_secs(1);
/// How long to go on repeating a command that may have taken effect.
pub(crate) const RETRY_BUDGET: Duration = Duration::from_secs(5);
const BULK_CONNECTIONS: usize = 2;
const BULK_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) struct Shard {
    pub(crate) index: u16,
    pub(crate) keys: Keys,
    pub(crate) headroom: Headroom,
    max_request: Option<usize>,
    /// Turns at the pool, first come first served, so that no wait for a connection counts as silence.
    bulk_turns: Semaphore,
    locator: Arc<Locator>,
    connections: Mutex<Option<Arc<Connections>>>,
    /// Held while connecting, so that a crowd of commands makes one connection. Holds the last failure.
    dialing: tokio::sync::Mutex<Option<(Instant, String)>>,
    /// The current master, and a token that is cancelled when it is replaced.
    master: Mutex<(Option<Address>, CancellationToken)>,
    /// The `run_id` of the server last reached.
    run_id: Mutex<Option<String>>,
    /// Counts the times that another server, or the same one restarted, took its place. Each may have lost
    /// writes.
    incarnation: AtomicU64,
    /// Since when and why the shard cannot take calls.
    outage: Mutex<Option<(Instant, Unavailable)>>,
}

struct Connections {
    /// Carries every short command.
    shared: MultiplexedConnection,
    /// For blocking reads and bulky values, which would hold up the rest.
    pool: Pool,
    moved: CancellationToken,
}

/// A connection of its own, for blocking reads.
pub(crate) struct DedicatedConnection {
    connection: MultiplexedConnection,
    moved: CancellationToken,
}

impl DedicatedConnection {
    pub(crate) fn check_master(&self) -> Result<(), Fault> {
        if self.moved.is_cancelled() { Err(Fault::unreachable("the master has changed")) } else { Ok(()) }
    }

    pub(crate) async fn send<T: FromRedisValue>(
        &mut self,
        command: &impl Request,
        timeout: Duration,
    ) -> Result<T, Fault> {
        let reply =
            self.moved.run_until_cancelled(with_timeout(timeout, command.send(&mut self.connection))).await;
        reply.unwrap_or_else(|| Err(Fault::unreachable("the master has changed")))
    }
}

impl Shard {
    pub(crate) fn new(index: u16, keys: Keys, locator: Arc<Locator>, options: &RedisOptions) -> Self {
        let outage = Mutex::new(Some((Instant::now(), Unavailable::new("Redis: not connected yet"))));
        Self {
            index,
            keys,
            locator,
            outage,
            headroom: Headroom::new(options.max_memory),
            max_request: options.max_request,
            bulk_turns: Semaphore::new(BULK_CONNECTIONS),
            connections: Mutex::default(),
            dialing: Default::default(),
            master: Mutex::default(),
            run_id: Mutex::default(),
            incarnation: AtomicU64::new(0),
        }
    }

    pub(crate) fn incarnation(&self) -> u64 {
        self.incarnation.load(Ordering::Acquire)
    }

    /// The incarnation of the server that the next command will reach.
    pub(crate) async fn connect(&self) -> Result<u64, Fault> {
        self.connections().await.map(|_| self.incarnation())
    }

    pub(crate) fn health(&self) -> Fallible<()> {
        self.outage.lock().as_ref().map_or(Ok(()), |(_, cause)| Err(cause.clone()))
    }

    /// Fails once an outage has lasted too long to be worth waiting out.
    pub(crate) fn check_outage(&self) -> Fallible<()> {
        match &*self.outage.lock() {
            Some((since, cause)) if since.elapsed() > BRIEF_OUTAGE => Err(cause.clone()),
            _ => Ok(()),
        }
    }

    pub(crate) fn set_health(&self, health: Fallible<()>) {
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
    pub(crate) fn follow(&self, layout: &Layout) -> Result<(Address, CancellationToken), Fault> {
        let address = layout.master_of(self.keys.slot)?;
        let mut master = self.master.lock();
        if master.0.as_ref() != Some(address) {
            master.1.cancel();
            *master = (Some(address.clone()), CancellationToken::new());
        }
        Ok((address.clone(), master.1.clone()))
    }

    /// Asks afresh where the master is. A [`DedicatedConnection`] to a deposed one fails from then on.
    pub(crate) async fn confirm_master(&self) -> Result<(), Fault> {
        self.follow(&self.locator.layout().await?)?;
        Ok(())
    }

    /// Has the next command go by a new connection.
    pub(crate) fn redial(&self) {
        *self.connections.lock() = None;
    }

    fn current_connections(&self) -> Option<Arc<Connections>> {
        self.connections.lock().clone().filter(|connections| !connections.moved.is_cancelled())
    }

    async fn connections(&self) -> Result<Arc<Connections>, Fault> {
        match self.current_connections() {
            Some(connections) => Ok(connections),
            None => Box::pin(self.reconnect()).await,
        }
    }

    async fn reconnect(&self) -> Result<Arc<Connections>, Fault> {
        let asked = Instant::now();
        let mut last_failure = self.dialing.lock().await;
        match (self.current_connections(), &*last_failure) {
            (Some(connections), _) => return Ok(connections),
            (None, Some((failed, cause))) if *failed > asked => return Err(Fault::unreachable(cause)),
            (None, _) => {}
        }
        let connections = self.dial().await.inspect_err(|fault| {
            *last_failure = Some((Instant::now(), fault.to_string()));
            self.locator.skip_seed();
        })?;
        Ok(self.connections.lock().insert(Arc::new(connections)).clone())
    }

    async fn dial(&self) -> Result<Connections, Fault> {
        let (address, moved) = self.follow(&self.locator.layout().await?)?;
        let manager = Manager::new_with_config(self.locator.dialer.data_node(&address), Dialer::config())?;
        // Blocking readers leave the pool for good, so its size bounds only the bulky work.
        let pool =
            Pool::builder(manager).max_size(BULK_CONNECTIONS + 1).build().map_err(Fault::unreachable)?;
        let mut shared = Connection::take(checkout(&pool).await?);
        let info: String =
            with_timeout(REPLY_TIMEOUT, redis::cmd("INFO").arg("server").query_async(&mut shared))
                .await
                .map_err(Fault::unreachable)?;
        let run_id = info.lines().find(|line| line.starts_with("run_id:")).unwrap_or_default();
        if self.run_id.lock().replace(run_id.into()).is_some_and(|earlier| earlier != run_id) {
            self.incarnation.fetch_add(1, Ordering::AcqRel);
        }
        Ok(Connections { shared, pool, moved })
    }

    /// Drops the shared connection, because another one to the same node has failed with `fault`.
    pub(crate) fn reset_after(&self, fault: &Fault) {
        if fault.kind != Kind::Refused {
            *self.connections.lock() = None;
        }
    }

    pub(crate) async fn dedicated(&self) -> Result<DedicatedConnection, Fault> {
        let connections = self.connections().await?;
        let connection = checkout(&connections.pool).await.inspect_err(|fault| self.reset_after(fault))?;
        Ok(DedicatedConnection { connection: Connection::take(connection), moved: connections.moved.clone() })
    }

    /// A connection of its own, on which Redis's pushes go to `receiver`.
    pub(crate) async fn subscriber(
        &self,
        receiver: impl AsyncPushSender,
    ) -> Result<DedicatedConnection, Fault> {
        let (address, moved) = self.follow(&self.locator.layout().await?)?;
        let info = self.locator.dialer.data_node(&address);
        let login = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        let (client, config) =
            (Client::open(info.set_redis_settings(login))?, Dialer::config().set_push_sender(receiver));
        let connection =
            with_timeout(REPLY_TIMEOUT, client.get_multiplexed_async_connection_with_config(&config)).await?;
        Ok(DedicatedConnection { connection, moved })
    }

    /// Sends a command once.
    pub(crate) async fn send<T: FromRedisValue>(
        &self,
        command: &impl Request,
        timeout: Duration,
    ) -> Result<T, Fault> {
        self.check_size(|| command.size())?;
        let connections = self.connections().await?;
        let reply = with_timeout(timeout, command.send(&mut connections.shared.clone())).await;
        if reply.as_ref().is_err_and(|fault| fault.kind != Kind::Refused) {
            self.connections.lock().take_if(|current| Arc::ptr_eq(current, &connections));
        }
        if reply.as_ref().is_err_and(|fault| fault.kind == Kind::Unreachable) {
            self.locator.skip_seed();
        }
        reply
    }

    /// Sends a command that is safe to repeat, through a brief outage if need be.
    pub(crate) async fn query<T: FromRedisValue>(&self, command: &impl Request) -> Fallible<T> {
        let (started, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            let fault = match self.send(command, backoff.timeout()).await {
                Ok(reply) => return Ok(reply),
                Err(fault) => fault,
            };
            let budget = if fault.kind == Kind::Silent { RETRY_BUDGET } else { BRIEF_OUTAGE };
            if fault.kind == Kind::TooLarge || started.elapsed() > budget || self.check_outage().is_err() {
                return Err(fault.into());
            }
            backoff.pause(&fault).await;
        }
    }

    /// Sends a command whose arguments or reply may run to megabytes.
    pub(crate) async fn query_bulk<T: FromRedisValue>(&self, command: &Command) -> Fallible<T> {
        Ok(self.send_bulk(command, BULK_TIMEOUT).await?)
    }

    /// Sends a command once, by a connection on which no small one waits behind it.
    pub(crate) async fn send_bulk<T: FromRedisValue>(
        &self,
        command: &Command,
        timeout: Duration,
    ) -> Result<T, Fault> {
        self.check_size(|| command.size())?;
        let _turn = self.bulk_turns.acquire().await;
        let connections = self.connections().await?;
        let mut connection =
            checkout(&connections.pool).await.inspect_err(|fault| self.reset_after(fault))?;
        let reply = with_timeout(timeout, command.send(&mut connection)).await;
        if reply.as_ref().is_err_and(|fault| fault.kind != Kind::Refused) {
            drop(Connection::take(connection));
        }
        reply
    }

    pub(crate) fn check_size(&self, size: impl FnOnce() -> usize) -> Result<(), Fault> {
        match self.max_request.map(|limit| (size(), limit)) {
            Some((size, limit)) if size > limit => Err(Fault::too_large(size, limit)),
            _ => Ok(()),
        }
    }

    /// Asks the master how full it is. After a failure the last answer stands.
    pub(crate) async fn measure(&self) {
        let written = self.headroom.written();
        let Ok(connections) = self.connections().await else { return };
        // Not by `send`, which would take a provider's refusal for a broken connection.
        let (command, mut connection) = (Command::plain("INFO").arg("memory"), connections.shared.clone());
        match with_timeout(REPLY_TIMEOUT, command.send::<String>(&mut connection)).await {
            Ok(info) => self.headroom.note_measured(&info, written),
            Err(fault) if fault.is_unsupported => self.headroom.note_measured("", written),
            Err(_) => {}
        }
    }

    /// How full the master is, measured anew if this process has written much since the last time.
    pub(crate) async fn usage(&self) -> Usage {
        if self.headroom.is_stale() {
            Box::pin(self.measure()).await;
        }
        self.headroom.usage()
    }
}

async fn checkout(pool: &Pool) -> Result<Connection, Fault> {
    match tokio::time::timeout(REPLY_TIMEOUT, pool.get()).await {
        Ok(Ok(connection)) => Ok(connection),
        Ok(Err(deadpool_redis::PoolError::Backend(cause))) => Err(Fault::unreachable(cause)),
        Ok(Err(cause)) => Err(Fault::unreachable(cause)),
        Err(_) => Err(Fault::unreachable("timed out while connecting")),
    }
}
