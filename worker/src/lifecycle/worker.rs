//! The set of services, kept in step with the configuration.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Bus, Notice, ServerState};
use mcpq_config::{Config, Server};
use mcpq_protocol::ServerName;
use mcpq_telemetry::Telemetry;
use tokio::sync::broadcast::error::RecvError;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::publisher::{Publisher, Services};
use crate::service::{Service, WorkerMetrics};
use crate::sources::{Launcher, Toolbox};

/// Serves the configured servers, and any Rust tools, until it is [drained](Self::drain).
pub struct Worker {
    bus: Bus,
    telemetry: Telemetry,
    metrics: WorkerMetrics,
    toolboxes: Vec<Arc<Toolbox>>,
    services: Services,
    publisher: Arc<Publisher>,
    /// The tasks of every service, those that are being replaced included.
    running: TaskTracker,
    _background: [AbortOnDropHandle<()>; 2],
}

impl Worker {
    /// Starts every server of `config`, and `toolboxes` beside them. Needs a Tokio runtime.
    pub fn start(bus: Bus, telemetry: Telemetry, config: &Config, toolboxes: Vec<Toolbox>) -> Self {
        let services = Services::default();
        let publisher = Arc::new(Publisher::new(bus.clone(), services.clone()));
        let background = [
            tokio::spawn(publisher.clone().run()),
            tokio::spawn(pass_notices(bus.clone(), services.clone())),
        ];
        let worker = Self {
            metrics: WorkerMetrics::new(&telemetry.metrics),
            toolboxes: toolboxes.into_iter().map(Arc::new).collect(),
            running: TaskTracker::new(),
            _background: background.map(AbortOnDropHandle::new),
            bus,
            telemetry,
            services,
            publisher,
        };
        worker.reconfigure(config);
        worker
    }

    /// Starts new and changed servers, and drains the ones that they replace. Others keep running.
    pub fn reconfigure(&self, config: &Config) {
        let toolboxes = self.toolboxes.iter().map(|toolbox| (toolbox.server(), Some(toolbox.clone())));
        let wanted = config.servers.values().map(|server| (server.clone(), None)).chain(toolboxes);
        let mut wanted: BTreeMap<ServerName, (Server, _)> =
            wanted.map(|it| (it.0.name.clone(), it)).collect();
        let declared = config.declared.iter().chain(wanted.keys()).cloned().collect();

        let mut services = self.services.lock();
        services.retain(|name, service| {
            let unchanged =
                |(server, _): &(Server, _)| service.is_made_from(server, config.limits.max_result);
            if wanted.get(name).is_some_and(unchanged) {
                return wanted.remove(name).is_some();
            }
            if !wanted.contains_key(name) {
                self.metrics.forget(name);
            }
            // Nothing hurries a reload, so running calls get all of their time.
            service.drain(Duration::MAX);
            false
        });
        for (name, (server, toolbox)) in wanted {
            let launcher = Launcher::new(server, config.limits.max_result, toolbox);
            let (tracer, metrics) = (self.telemetry.tracer.clone(), self.metrics.of(&name));
            let service = Service::new(launcher, self.bus.clone(), tracer, metrics, self.publisher.waker());
            self.running.spawn(service.clone().run());
            services.insert(name, service);
        }
        drop(services);
        self.publisher.configure(config.worker.pool.clone(), declared);
    }

    /// Resolves once every server has been tried, and those that started are in the catalog.
    pub async fn started(&self) {
        self.publisher.published.cancelled().await;
    }

    /// The servers that cannot take calls now.
    pub fn unready(&self) -> Vec<ServerName> {
        let services = self.services.lock();
        services
            .iter()
            .filter(|(_, it)| it.status().state != ServerState::Ready)
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// Puts a problem of the process, such as a faulty reload, in `mcpq status`.
    pub fn report(&self, problem: Option<String>) {
        self.publisher.update_member(|member| member.last_error = problem);
    }

    /// Takes no new calls, and gives running ones `timeout` to end. After that, retry-safe ones go to
    /// other workers and the rest get `outcome_unknown`. Then children are stopped.
    pub async fn drain(&self, timeout: Duration) {
        /// Time to report the last outcomes and stop the children.
        const STOP_TIMEOUT: Duration = Duration::from_secs(5);
        self.publisher.update_member(|member| member.draining = true);
        self.services.lock().values().for_each(|service| service.drain(timeout));
        self.running.close();
        let _ = tokio::time::timeout(timeout + STOP_TIMEOUT, self.running.wait()).await;
        self.publisher.leave().await;
    }
}

async fn pass_notices(bus: Bus, services: Services) {
    let mut notices = bus.notices();
    loop {
        let notice = match notices.recv().await {
            Ok(notice) => notice,
            Err(RecvError::Lagged(_)) => Notice::Resync,
            Err(RecvError::Closed) => return,
        };
        let services = services.lock();
        match notice {
            Notice::WatchesChanged(server) => {
                services.get(&server).into_iter().for_each(|it| it.watches_changed())
            }
            Notice::Resync => services.values().for_each(|it| it.watches_changed()),
            Notice::SessionEnded(session) => services.values().for_each(|it| it.session_ended(session)),
            _ => {}
        }
    }
}
