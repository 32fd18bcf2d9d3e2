//! One server on one worker, and the loop that takes its calls.
//!
//! | Module | Job |
//! |---|---|
//! | `runner` | Runs one call, from delivery to outcome, by way of `asker`, `approval` and `cache` |
//! | `shared` | Keeps the instances that all callers share running |
//! | `lists` | Reads what one of those offers, and reads it again when it changes |
//! | `isolation` | Starts and ends the instances that belong to one caller |
//! | `health` | What is known of the server just now: its definition, last error and circuit breaker |

mod approval;
mod asker;
mod breaker;
mod cache;
mod definition;
mod health;
mod isolation;
mod lists;
mod metrics;
mod runner;
mod shared;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mcpq_bus::{Bus, Definition, Notice, Owner, ResourceUpdate, ServerState, ServerStatus, SessionId};
use mcpq_config::Server;
use mcpq_protocol::ServerName;
use mcpq_telemetry::Tracer;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::health::Health;
use self::isolation::IsolatedInstances;
pub(crate) use self::metrics::{ServerMetrics, WorkerMetrics};
use self::runner::Runner;
use self::shared::SharedInstances;
use crate::sources::Launcher;

const UPDATE_BACKLOG: usize = 4096;
/// How long the outcomes of evicted calls get to reach the bus.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Service {
    launcher: Arc<Launcher>,
    bus: Bus,
    health: Arc<Health>,
    shared: Arc<SharedInstances>,
    isolated: Arc<IsolatedInstances>,
    runner: Arc<Runner>,
    /// Whether another worker has this server ready.
    ready_elsewhere: AtomicBool,
    /// Taken by the task that announces them.
    updates: Mutex<Option<mpsc::Receiver<ResourceUpdate>>>,
    /// No new calls from now on, and how long the running ones get.
    draining: CancellationToken,
    drain_timeout: Mutex<Duration>,
    /// The tasks that stop instances.
    stopping: TaskTracker,
}

impl Service {
    /// `publisher` is woken whenever the server's state or definition changes.
    pub(crate) fn new(
        launcher: Launcher,
        bus: Bus,
        tracer: Tracer,
        metrics: ServerMetrics,
        publisher: Arc<Notify>,
    ) -> Arc<Self> {
        let launcher = Arc::new(launcher);
        let (update_sender, updates) = mpsc::channel(UPDATE_BACKLOG);
        let stopping = TaskTracker::new();
        let health = Arc::new(Health::new(launcher.server(), metrics, publisher));
        let shared = SharedInstances::new(
            launcher.clone(),
            bus.clone(),
            health.clone(),
            update_sender.clone(),
            stopping.clone(),
        );
        let isolated = IsolatedInstances::new(
            launcher.clone(),
            bus.clone(),
            health.metrics.instances.clone(),
            update_sender,
            stopping.clone(),
        );
        let runner =
            Runner::new(&launcher, bus.clone(), tracer, health.clone(), shared.clone(), isolated.clone());
        Arc::new(Self {
            launcher,
            bus,
            health,
            shared,
            isolated,
            runner,
            ready_elsewhere: AtomicBool::new(false),
            updates: Mutex::new(Some(updates)),
            draining: CancellationToken::new(),
            drain_timeout: Mutex::default(),
            stopping,
        })
    }

    fn server(&self) -> &Server {
        self.launcher.server()
    }

    pub(crate) fn name(&self) -> &ServerName {
        &self.server().name
    }

    pub(crate) fn is_made_from(&self, server: &Server, max_result: usize) -> bool {
        self.server() == server && self.launcher.max_result() == max_result
    }

    /// The definition to publish, with its version.
    pub(crate) fn definition(&self) -> Option<(String, Arc<Definition>)> {
        self.health.definition()
    }

    fn state(&self) -> ServerState {
        if self.health.is_breaker_cooling() {
            ServerState::Failing
        } else if self.definition().is_some() && self.shared.any_is(ServerState::Ready) {
            ServerState::Ready
        } else if self.shared.any_is(ServerState::Failing) {
            ServerState::Failing
        } else {
            ServerState::Starting
        }
    }

    pub(crate) fn status(&self) -> ServerStatus {
        ServerStatus {
            state: self.state(),
            version: self.definition().map(|(version, _)| version),
            slots: self.server().concurrency,
            running: self.runner.running(),
            last_error: self.health.last_error(),
        }
    }

    pub(crate) fn set_ready_elsewhere(&self, ready: bool) {
        self.ready_elsewhere.store(ready, Ordering::Release);
        self.health.changed.notify_one();
    }

    pub(crate) fn watches_changed(&self) {
        self.shared.watches_changed();
    }

    pub(crate) fn session_ended(&self, session: SessionId) {
        self.isolated.end(&Owner::Session(session));
    }

    pub(crate) fn drain(&self, timeout: Duration) {
        *self.drain_timeout.lock() = timeout;
        self.draining.cancel();
    }

    /// Runs until it has been drained.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut background = JoinSet::new();
        for index in 0..self.server().pool {
            background.spawn(self.shared.clone().supervise(index));
        }
        background.spawn(self.clone().announce_updates());
        self.take_calls().await;
        background.shutdown().await;
        self.isolated.end_all();
        self.shared.stop_all();
        self.stopping.close();
        self.stopping.wait().await;
    }

    async fn take_calls(&self) {
        // A worker that is still starting leaves the calls to others, or in the queue.
        while self.state() == ServerState::Starting {
            if self.draining.run_until_cancelled(self.health.changed.notified()).await.is_none() {
                return;
            }
        }
        let server = self.server();
        let mut consumer = self.bus.consume(&server.name, server.partitions, server.concurrency);
        let calls = TaskTracker::new();
        let mut draining = std::pin::pin!(self.draining.cancelled());
        loop {
            tokio::select! {
                biased;
                () = &mut draining => break,
                delivery = consumer.next() => {
                    calls.spawn(self.runner.clone().run(delivery));
                }
                () = self.health.changed.notified() => consumer.pause(self.leaves_calls_to_others()),
            }
        }
        calls.close();
        tokio::select! {
            () = consumer.close() => {}
            () = self.evict_when_late(&calls) => {}
        }
    }

    /// A failing server refuses calls quickly, unless another worker can run them.
    fn leaves_calls_to_others(&self) -> bool {
        self.state() == ServerState::Failing && self.ready_elsewhere.load(Ordering::Acquire)
    }

    async fn evict_when_late(&self, calls: &TaskTracker) {
        let timeout = *self.drain_timeout.lock();
        let _ = tokio::time::timeout(timeout, calls.wait()).await;
        self.runner.evict();
        calls.wait().await;
        // With the bus away, outcomes cannot be reported, and the children should still be stopped.
        tokio::time::sleep(REPORT_TIMEOUT).await;
    }

    async fn announce_updates(self: Arc<Self>) {
        let Some(mut updates) = self.updates.lock().take() else { return };
        while let Some(update) = updates.recv().await {
            if let Err(cause) = self.bus.announce(Notice::ResourceUpdated(update)).await {
                tracing::debug!(server = %self.name(), %cause, "a resource update was lost");
            }
        }
    }
}
