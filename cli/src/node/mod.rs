//! `mcpq run`, `mcpq gateway` and `mcpq worker`: build, serve, drain.

mod banner;
mod reload;

use std::net::{Ipv4Addr, SocketAddr};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use mcpq_audit::Writers;
use mcpq_bus::{Bus, Memory};
use mcpq_config::{Config, Scope};
use mcpq_gateway::Gateway;
use mcpq_protocol::ServerName;
use mcpq_telemetry::{Telemetry, Tracer};
use mcpq_worker::{Toolbox, Worker};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::args::Common;
use crate::error::Error;
use crate::{admin, demo, setup};

/// How long `mcpq run` holds its first clients back, so that they find the tools listed. A server that
/// takes longer is announced when it is ready.
const FIRST_LISTING: Duration = Duration::from_secs(5);

const NEEDS_AUTH: &str =
    "with no `auth` anyone could use the tools: add one (see `mcpq key`), or pass --allow-anonymous";

pub(crate) enum Roles {
    Both,
    Gateway,
    Worker { only: Vec<String> },
}

/// One process of a cluster, or all of one.
pub(crate) struct Node {
    pub(crate) bus: Bus,
    pub(crate) telemetry: Telemetry,
    pub(crate) gateway: Option<Gateway>,
    pub(crate) worker: Option<Worker>,
    audit: Option<Writers>,
    /// Whether anyone who can reach the port would be let in, unasked, without `auth`.
    needs_auth: bool,
    /// The settings in force.
    pub(crate) config: Mutex<Config>,
    stopping: CancellationToken,
}

impl Roles {
    fn scope(&self) -> Scope {
        match self {
            Self::Both => Scope::Everything,
            Self::Gateway => Scope::Gateway,
            Self::Worker { only } => Scope::Worker {
                only: only.iter().filter(|it| !it.is_empty()).map(|it| ServerName::from_label(it)).collect(),
            },
        }
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Both => "mcpq",
            Self::Gateway => "mcpq-gateway",
            Self::Worker { .. } => "mcpq-worker",
        }
    }
}

pub(crate) async fn run(
    common: &Common,
    roles: Roles,
    mut toolboxes: Vec<Toolbox>,
) -> Result<ExitCode, Error> {
    // All that can be wrong with the set-up is found before anything is started.
    let (files, scope) = (setup::files(common), roles.scope());
    let watcher = reload::Watcher::new(files.clone(), scope.clone())?;
    let config = setup::load(&files, &scope)?;
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    if let Scope::Worker { only } = &scope
        && let Some(unknown) = only.iter().find(|name| !config.declared.contains(*name))
    {
        return Err(Error::Usage(format!("--only: the configuration has no server named {unknown}")));
    }
    let is_demo = files.is_empty() && toolboxes.is_empty();
    toolboxes.extend(is_demo.then(demo::toolbox));
    let (is_gateway, is_worker) = (!matches!(roles, Roles::Worker { .. }), !matches!(roles, Roles::Gateway));
    let needs_auth = is_gateway && !common.listen.ip().is_loopback() && !common.allow_anonymous;
    if needs_auth && !config.auth.is_on() {
        return Err(Error::Usage(format!("{} is beyond loopback, and {NEEDS_AUTH}", common.listen)));
    }
    let bus = bus(common, &roles, &config)?;
    let telemetry = Telemetry {
        tracer: Tracer::from_environment(roles.name()).map_err(Error::failed)?,
        ..Telemetry::default()
    };
    setup::raise_file_limit();
    let listener = is_gateway.then(|| bind(common.listen, "--listen")).transpose()?;
    let admin_address =
        common.admin_listen.unwrap_or((Ipv4Addr::LOCALHOST, if is_gateway { 9464 } else { 9465 }).into());
    let admin = bind(admin_address, "--admin-listen")?;
    let stopping = stop_on_signal()?;

    let node = Arc::new(Node {
        gateway: is_gateway.then(|| Gateway::start(bus.clone(), &telemetry, &config)),
        worker: is_worker.then(|| Worker::start(bus.clone(), telemetry.clone(), &config, toolboxes)),
        audit: is_gateway.then(|| Writers::start(&bus, &telemetry.metrics, &config.audit)),
        needs_auth,
        config: Mutex::new(config),
        bus,
        telemetry,
        stopping,
    });
    let addresses =
        (listener.as_ref().and_then(|it| it.local_addr().ok()), admin.local_addr().map_err(Error::failed)?);
    let _tasks = [
        tokio::spawn(admin::serve(node.clone(), admin, common.admin_token.clone())),
        tokio::spawn(watcher.run(node.clone())),
    ]
    .map(AbortOnDropHandle::new);
    banner::print(addresses.0, addresses.1, is_demo && is_worker, is_gateway && is_worker);
    // Spawned, so that on a runtime with several threads it does not sit on the one that is not among them.
    tokio::spawn(node.clone().serve(listener)).await.map_err(Error::failed)?;
    node.telemetry.tracer.clone().flush().await;
    Ok(ExitCode::SUCCESS)
}

impl Node {
    async fn serve(self: Arc<Self>, listener: Option<TcpListener>) {
        let shutdown = async || {
            self.stopping.cancelled().await;
            self.config.lock().shutdown.clone()
        };
        let mut time_left = None;
        if let (Some(gateway), Some(listener)) = (&self.gateway, listener) {
            if let Some(worker) = &self.worker {
                self.stopping
                    .run_until_cancelled(tokio::time::timeout(FIRST_LISTING, worker.started()))
                    .await;
            }
            gateway.serve(listener, shutdown()).await;
            // In memory, nobody is left to read an answer.
            time_left = self.bus.is_private().then_some(Duration::ZERO);
        }
        if let Some(worker) = &self.worker {
            worker.drain(time_left.unwrap_or(shutdown().await.timeout)).await;
        }
        if let Some(audit) = &self.audit {
            audit.finish(Duration::from_secs(3)).await;
        }
    }

    /// What keeps this process from taking calls, if anything.
    pub(crate) fn readiness(&self) -> Result<(), &'static str> {
        match (&self.gateway, self.bus.health()) {
            _ if self.stopping.is_cancelled() => Err("draining"),
            (Some(gateway), _) => gateway.readiness(),
            (None, health) => health.map_err(|_| "Redis is unavailable"),
        }
    }
}

fn bus(common: &Common, roles: &Roles, config: &Config) -> Result<Bus, Error> {
    match (setup::redis_flag(common)?, roles, &config.redis.url) {
        (Some(url), ..) => setup::redis_bus(url, config),
        (None, Roles::Both, _) => Ok(Memory::new(config.gateway.session_idle).join()),
        (None, _, Some(url)) => setup::redis_bus(url.clone(), config),
        (None, _, None) => {
            Err(Error::Usage("this role needs Redis: give --redis or `redis.url`, or use `mcpq run`".into()))
        }
    }
}

fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener, Error> {
    /// Room for every client of a lost gateway to reconnect at once.
    const BACKLOG: u32 = 4096;
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|cause: std::io::Error| {
        Error::failed(format!("cannot listen on {address}: {cause}; choose another address with {flag}"))
    })
}

/// The first SIGTERM or SIGINT drains. A second SIGINT, from someone at a terminal, ends at once.
fn stop_on_signal() -> Result<CancellationToken, Error> {
    let mut terminate = signal(SignalKind::terminate()).map_err(Error::failed)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::failed)?;
    let stopping = CancellationToken::new();
    let stop = stopping.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("draining");
        stop.cancel();
        interrupt.recv().await;
        std::process::exit(130);
    });
    Ok(stopping)
}
