//! A gateway's life: start, serve, reload, drain.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use mcpq_bus::{Bus, Member, Role};
use mcpq_config::{Config, Shutdown};
use mcpq_telemetry::{Telemetry, Tracer};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::access::Principal;
use crate::activity::Activity;
use crate::catalog::{Catalog, Personal};
use crate::client::Client;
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
    pub(crate) personal: Personal,
    pub(crate) activity: Activity,
    pub(crate) records: mpsc::Sender<mcpq_bus::audit::Entry>,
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
        let (records, recorded) = mpsc::channel(crate::audit::BACKLOG);
        let core = Arc::new(Core {
            personal: Personal::default(),
            activity: Activity::default(),
            records,
            settings: ArcSwap::from_pointee(Settings::new(config, None)),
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
        background.spawn(crate::audit::pass_on(core.bus.clone(), recorded));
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
        let earlier = self.core.settings.load_full();
        self.core.settings.store(Arc::new(Settings::new(config, Some(&earlier))));
        if earlier.access.settings != config.auth {
            earlier.access.replaced.cancel();
        }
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

    /// Adds a record, such as one of an operator's action, to the audit trail.
    pub fn audit(&self, record: mcpq_bus::audit::Record) {
        self.core.audit_entry(|| record).into_iter().for_each(|entry| self.core.record(*entry));
    }

    /// Serves one request to `/mcp` for an operator, who has been identified elsewhere and may use any tool.
    pub async fn serve_operator(
        &self,
        request: axum::extract::Request,
        peer: std::net::IpAddr,
    ) -> axum::response::Response {
        let (parts, body) = request.into_parts();
        let mut client = Client::new(&self.core, &parts.uri, peer, parts.headers);
        // The operator's credential is for mcpq alone.
        client.headers.remove(http::header::AUTHORIZATION);
        client.sign_in(Some(Arc::new(Principal {
            name: "admin:console".into(),
            policy: None,
            expires: None,
        })));
        let response = crate::mcp::post(&self.core, &mut client, body).await;
        response.unwrap_or_else(|error| crate::http::reply::refusal(&self.core, &client, None, &error))
    }

    /// This gateway's latest calls, and its counts by tool since it started.
    pub fn activity(&self) -> serde_json::Value {
        serde_json::json!({ "recent": self.core.activity.recent(), "usage": self.core.metrics.usage() })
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
