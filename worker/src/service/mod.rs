//! One server on one worker: its instances, its slots, and the loop that takes its calls.

mod approval;
mod breaker;
mod cache;
mod isolation;
mod run;
mod supervise;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use mcpq_bus::{Bus, Definition, Notice, ResourceUpdate, ServerState, ServerStatus, SessionId};
use mcpq_config::Server;
use mcpq_protocol::ServerName;
use mcpq_telemetry::Tracer;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::breaker::Breaker;
use self::isolation::Isolated;
use self::supervise::Seat;
use crate::instance::Recipe;
use crate::metrics::ServerMetrics;

const UPDATE_BACKLOG: usize = 4096;

pub(crate) struct Service {
    recipe: Arc<Recipe>,
    bus: Bus,
    tracer: Tracer,
    metrics: ServerMetrics,
    /// The shared instances. The first is the one whose lists are published.
    seats: Vec<Seat>,
    next_seat: AtomicUsize,
    isolated: Isolated,
    /// The bus lends about as many calls as there are slots; this makes it exact.
    slots: Semaphore,
    breaker: Mutex<Breaker>,
    definition: Mutex<Option<(String, Arc<Definition>)>>,
    last_error: Mutex<Option<String>>,
    /// Another worker has this server ready.
    covered: AtomicBool,
    /// The state has changed: for the publisher, and for the loop that takes calls.
    publisher: Arc<Notify>,
    changed: Notify,
    watches: watch::Sender<()>,
    updates: (mpsc::Sender<ResourceUpdate>, Mutex<Option<mpsc::Receiver<ResourceUpdate>>>),
    /// No new calls from now on, and how long the running ones get.
    draining: CancellationToken,
    drain_timeout: Mutex<Duration>,
    /// The running calls' time is up.
    evicting: CancellationToken,
    /// Instances that are being stopped.
    stopping: TaskTracker,
}

impl Service {
    pub(crate) fn new(
        recipe: Arc<Recipe>,
        bus: Bus,
        tracer: Tracer,
        metrics: ServerMetrics,
        publisher: Arc<Notify>,
    ) -> Arc<Self> {
        let server = &recipe.server;
        metrics.slots.set(server.concurrency as i64);
        let (updates, updated) = mpsc::channel(UPDATE_BACKLOG);
        Arc::new(Self {
            seats: (0..server.pool).map(|_| Seat::default()).collect(),
            next_seat: AtomicUsize::new(0),
            isolated: Isolated::default(),
            slots: Semaphore::new(server.concurrency),
            breaker: Mutex::new(Breaker::new(server.breaker)),
            definition: Mutex::default(),
            last_error: Mutex::default(),
            covered: AtomicBool::new(false),
            changed: Notify::new(),
            watches: watch::Sender::new(()),
            updates: (updates, Mutex::new(Some(updated))),
            draining: CancellationToken::new(),
            drain_timeout: Mutex::default(),
            evicting: CancellationToken::new(),
            stopping: TaskTracker::new(),
            recipe,
            bus,
            tracer,
            metrics,
            publisher,
        })
    }

    fn server(&self) -> &Server {
        &self.recipe.server
    }

    pub(crate) fn name(&self) -> &ServerName {
        &self.server().name
    }

    pub(crate) fn is_made_from(&self, server: &Server, max_result: usize) -> bool {
        self.server() == server && self.recipe.max_result == max_result
    }

    /// The definition to publish, with its version.
    pub(crate) fn definition(&self) -> Option<(String, Arc<Definition>)> {
        self.definition.lock().clone()
    }

    fn state(&self) -> ServerState {
        let states = || self.seats.iter().map(Seat::state);
        match self.definition.lock().is_some() && states().any(|state| state == ServerState::Ready) {
            _ if self.breaker.lock().is_cooling(Instant::now()) => ServerState::Failing,
            true => ServerState::Ready,
            false if states().any(|state| state == ServerState::Failing) => ServerState::Failing,
            false => ServerState::Starting,
        }
    }

    pub(crate) fn status(&self) -> ServerStatus {
        ServerStatus {
            state: self.state(),
            version: self.definition().map(|(version, _)| version),
            slots: self.server().concurrency,
            running: self.server().concurrency - self.slots.available_permits(),
            last_error: self.last_error.lock().clone(),
        }
    }

    pub(crate) fn set_covered(&self, covered: bool) {
        self.covered.store(covered, Ordering::Release);
        self.changed.notify_one();
    }

    pub(crate) fn watches_changed(&self) {
        self.watches.send_replace(());
    }

    pub(crate) fn session_ended(&self, session: SessionId) {
        self.isolated.end(&mcpq_bus::Owner::Session(session));
    }

    pub(crate) fn drain(&self, timeout: Duration) {
        *self.drain_timeout.lock() = timeout;
        self.draining.cancel();
    }

    fn state_changed(&self) {
        self.publisher.notify_one();
        self.changed.notify_one();
    }

    /// Runs until it has been drained.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut background = JoinSet::new();
        for seat in 0..self.seats.len() {
            background.spawn(self.clone().supervise(seat));
        }
        background.spawn(self.clone().announce_updates());
        self.take_calls().await;
        background.shutdown().await;
        self.isolated.end_all();
        self.seats.iter().filter_map(Seat::vacate).for_each(|instance| self.retire(instance));
        self.stopping.close();
        self.stopping.wait().await;
    }

    async fn take_calls(self: &Arc<Self>) {
        let server = self.server();
        // A worker that is still starting leaves the calls to others, or in the queue.
        while self.state() == ServerState::Starting {
            if self.draining.run_until_cancelled(self.changed.notified()).await.is_none() {
                return;
            }
        }
        let mut consumer = self.bus.consume(&server.name, server.partitions, server.concurrency);
        let calls = TaskTracker::new();
        let mut draining = std::pin::pin!(self.draining.cancelled());
        loop {
            tokio::select! {
                biased;
                () = &mut draining => break,
                delivery = consumer.next() => drop(calls.spawn(self.clone().serve(delivery))),
                // A failing server refuses calls quickly, unless another worker can run them.
                () = self.changed.notified() => {
                    consumer.pause(self.state() == ServerState::Failing && self.covered.load(Ordering::Acquire));
                }
            }
        }
        calls.close();
        let timeout = *self.drain_timeout.lock();
        let evict = async {
            let _ = tokio::time::timeout(timeout, calls.wait()).await;
            self.evicting.cancel();
            calls.wait().await;
            // With the bus away, outcomes cannot be reported, and the children should still be stopped.
            tokio::time::sleep(Duration::from_secs(2)).await;
        };
        tokio::select! {
            () = consumer.close() => {}
            () = evict => {}
        }
    }

    async fn announce_updates(self: Arc<Self>) {
        let Some(mut updates) = self.updates.1.lock().take() else { return };
        while let Some(update) = updates.recv().await {
            if let Err(cause) = self.bus.announce(Notice::ResourceUpdated(update)).await {
                tracing::debug!(server = %self.name(), %cause, "a resource update was lost");
            }
        }
    }
}
