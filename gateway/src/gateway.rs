//! A gateway's life: start, serve, reload, drain.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use mcpq_bus::{Bus, Member, Role};
use mcpq_config::{Config, Shutdown};
use mcpq_telemetry::{Telemetry, Tracer};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::catalog::Catalog;
use crate::hub::Hub;
use crate::metrics::GatewayMetrics;
use crate::pipeline::Occupancy;
use crate::settings::Settings;

pub struct Gateway {
    core: Arc<Core>,
    member: Arc<Mutex<Member>>,
    _background: JoinSet<()>,
}

/// The parts of a gateway that outlive a request.
pub(crate) struct Core {
    pub(crate) bus: Bus,
    pub(crate) settings: ArcSwap<Settings>,
    pub(crate) catalog: Catalog,
    pub(crate) hub: Hub,
    pub(crate) occupancy: Occupancy,
    pub(crate) metrics: Arc<GatewayMetrics>,
    pub(crate) tracer: Tracer,
    pub(crate) phases: Phases,
}

/// The steps of a drain, in order.
#[derive(Default)]
pub(crate) struct Phases {
    /// Probes fail, and every response closes its connection.
    pub(crate) unready: CancellationToken,
    /// No new connections, and streams that carry no call end.
    pub(crate) closing: CancellationToken,
    /// Time is up for the calls that are left.
    pub(crate) leaving: CancellationToken,
}

impl Core {
    /// What keeps this gateway from taking calls, if anything.
    pub(crate) fn readiness(&self) -> Result<(), &'static str> {
        match self.bus.health() {
            _ if self.phases.unready.is_cancelled() => Err("draining"),
            Err(_) => Err("Redis is unavailable"),
            Ok(()) if !self.catalog.is_loaded() => Err("loading the catalog"),
            Ok(()) => Ok(()),
        }
    }
}

impl Gateway {
    pub fn start(bus: Bus, telemetry: &Telemetry, config: &Config) -> Self {
        let metrics = Arc::new(GatewayMetrics::new(&telemetry.metrics));
        let member = Arc::new(Mutex::new(Member::new(&bus, Role::Gateway)));
        let core = Arc::new(Core {
            settings: ArcSwap::from_pointee(Settings::new(config)),
            catalog: Catalog::new(bus.clone(), metrics.clone(), config.toolsets.clone()),
            hub: Hub::default(),
            occupancy: Occupancy::default(),
            tracer: telemetry.tracer.clone(),
            phases: Phases::default(),
            metrics,
            bus,
        });
        let mut background = JoinSet::new();
        background.spawn(crate::hub::run(core.clone(), core.bus.notices(), core.bus.relays()));
        background.spawn(keep_house(core.clone(), member.clone()));
        background.spawn({
            let core = core.clone();
            async move { core.catalog.follow().await }
        });
        Self { core, member, _background: background }
    }

    /// Serves until `shutdown` resolves, and then drains as the settings that it gives say.
    pub async fn serve(&self, listener: TcpListener, shutdown: impl Future<Output = Shutdown>) {
        /// Time to write the errors of the calls that are left.
        const LAST_WORDS: Duration = Duration::from_secs(1);
        let phases = &self.core.phases;
        let drain = async {
            let Shutdown { delay, timeout } = shutdown.await;
            self.member.lock().draining = true;
            phases.unready.cancel();
            tokio::time::sleep(delay).await;
            phases.closing.cancel();
            tokio::time::sleep(timeout).await;
            phases.leaving.cancel();
            tokio::time::sleep(LAST_WORDS).await;
        };
        tokio::select! {
            () = crate::http::serve(self.core.clone(), listener) => {}
            () = drain => {}
        }
        phases.leaving.cancel();
        let member = self.member.lock().clone();
        // Otherwise the report lapses by itself.
        let _ = tokio::time::timeout(LAST_WORDS / 2, self.core.bus.leave(&member)).await;
    }

    pub fn reconfigure(&self, config: &Config) {
        self.core.settings.store(Arc::new(Settings::new(config)));
        self.core.catalog.set_toolsets(config.toolsets.clone());
    }

    /// What keeps this gateway from taking calls, if anything.
    pub fn readiness(&self) -> Result<(), &'static str> {
        self.core.readiness()
    }

    /// Puts a problem of the process, such as a faulty reload, in `mcpq status`.
    pub fn report(&self, problem: Option<String>) {
        self.member.lock().last_error = problem;
    }

    /// Brings the cluster-wide gauges up to date, for a scrape.
    pub async fn measure(&self) {
        self.core.metrics.measure(&self.core.bus, &self.core.catalog.current()).await;
    }
}

async fn keep_house(core: Arc<Core>, member: Arc<Mutex<Member>>) {
    for round in 0_u64.. {
        let _ = core.bus.ready(Member::INTERVAL).await;
        let report = member.lock().clone();
        if !core.phases.leaving.is_cancelled() {
            // A failure shows in the bus's health.
            let _ = core.bus.report(&report).await;
        }
        if round % 10 == 0 {
            core.settings.load().rate_limits.sweep();
            core.metrics.sweep();
            // Counting also drops expired sessions from the index.
            let _ = core.bus.count_sessions().await;
        }
        tokio::time::sleep(Member::INTERVAL).await;
    }
}
