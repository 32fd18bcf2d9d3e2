//! The gateway's copy of the catalog: one immutable snapshot, swapped whole.

mod personal;
mod schema;
mod search;
mod server;
mod view;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use mcpq_bus::{Bus, Control, Pins, Unavailable};
use mcpq_config::Toolset;
use mcpq_protocol::{Era, Error, ServerName};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

pub(crate) use self::personal::Personal;
use self::server::Restrictions;
pub(crate) use self::server::{Item, Server, Traits};
pub(crate) use self::view::{Entry, View};
use crate::endpoint::Endpoint;
use crate::metrics::GatewayMetrics;

/// Changes come as notices. This is for the one that goes missing.
const POLL: Duration = Duration::from_secs(5);
/// How long a list waits to be sure that it is current.
const FRESHNESS_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Catalog {
    bus: Bus,
    metrics: Arc<GatewayMetrics>,
    snapshot: watch::Sender<Arc<Snapshot>>,
    poked: Notify,
    /// When the last round of reading began, and whether any round has succeeded.
    checked: watch::Sender<(Instant, bool)>,
}

pub(crate) struct Snapshot {
    servers: BTreeMap<ServerName, Arc<Server>>,
    toolsets: BTreeMap<String, Toolset>,
    /// For each era, made on first use.
    views: HashMap<Endpoint, [OnceLock<View>; 2]>,
    /// The headers that any server takes from its callers.
    pub(crate) forward_headers: Vec<String>,
    pub(crate) made: SystemTime,
}

impl Snapshot {
    fn new(servers: BTreeMap<ServerName, Arc<Server>>, toolsets: BTreeMap<String, Toolset>) -> Arc<Self> {
        let endpoints = servers
            .keys()
            .cloned()
            .map(Endpoint::Server)
            .chain(toolsets.keys().cloned().map(Endpoint::Toolset));
        let views =
            endpoints.chain([Endpoint::Merged]).map(|endpoint| (endpoint, Default::default())).collect();
        let forward_headers: BTreeSet<_> =
            servers.values().flat_map(|server| server.terms().forward_headers.clone()).collect();
        Arc::new(Self {
            servers,
            toolsets,
            views,
            forward_headers: forward_headers.into_iter().collect(),
            made: SystemTime::now(),
        })
    }

    pub(crate) fn servers(&self) -> impl Iterator<Item = &Arc<Server>> {
        self.servers.values()
    }

    pub(crate) fn server(&self, name: &ServerName) -> Option<&Arc<Server>> {
        self.servers.get(name)
    }

    pub(crate) fn view(&self, endpoint: &Endpoint, era: Era) -> Result<&View, Error> {
        let views = self.views.get(endpoint).ok_or_else(|| endpoint.not_found())?;
        let merged = || self.view(&Endpoint::Merged, era).expect("every snapshot has the merged endpoint");
        Ok(views[era as usize].get_or_init(|| match endpoint {
            Endpoint::Merged => View::merged(self.servers(), era),
            Endpoint::Server(name) => View::of_server(&self.servers[name], merged()),
            Endpoint::Toolset(name) => merged().selection(&self.toolsets[name]),
        }))
    }
}

impl Catalog {
    pub(crate) fn new(bus: Bus, metrics: Arc<GatewayMetrics>, toolsets: BTreeMap<String, Toolset>) -> Self {
        let snapshot = watch::Sender::new(Snapshot::new(BTreeMap::new(), toolsets));
        Self {
            bus,
            metrics,
            snapshot,
            poked: Notify::new(),
            checked: watch::Sender::new((Instant::now(), false)),
        }
    }

    pub(crate) fn current(&self) -> Arc<Snapshot> {
        self.snapshot.borrow().clone()
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.snapshot.subscribe()
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.checked.borrow().1
    }

    /// A snapshot with all that was published before now. A client that one gateway has told of a
    /// change may ask any other about it. With the bus away, it is the last one known.
    pub(crate) async fn fresh(&self) -> Result<Arc<Snapshot>, Error> {
        if self.bus.health().is_ok() || !self.is_loaded() {
            let (asked, mut checked) = (Instant::now(), self.checked.subscribe());
            self.poke();
            let _ = tokio::time::timeout(FRESHNESS_PATIENCE, checked.wait_for(|(began, _)| *began >= asked))
                .await;
        }
        // Until it has been read once, an empty catalog would be a lie.
        if self.is_loaded() { Ok(self.current()) } else { Err(Unavailable::failure().into()) }
    }

    /// A snapshot that serves `endpoint`.
    pub(crate) async fn with_endpoint(&self, endpoint: &Endpoint) -> Result<Arc<Snapshot>, Error> {
        let serving = |snapshot: Arc<Snapshot>| Some(snapshot).filter(|it| it.views.contains_key(endpoint));
        match serving(self.current()).filter(|_| self.is_loaded()) {
            Some(snapshot) => Ok(snapshot),
            None => serving(self.fresh().await?).ok_or_else(|| endpoint.not_found()),
        }
    }

    pub(crate) fn poke(&self) {
        self.poked.notify_one();
    }

    pub(crate) fn set_toolsets(&self, toolsets: BTreeMap<String, Toolset>) {
        self.snapshot.send_modify(|snapshot| *snapshot = Snapshot::new(snapshot.servers.clone(), toolsets));
    }

    pub(crate) async fn follow(&self) {
        let mut controls = BTreeMap::new();
        loop {
            let began = Instant::now();
            let read = self.read(&mut controls).await.is_ok();
            self.checked.send_modify(|checked| *checked = (began, checked.1 || read));
            let _ = tokio::time::timeout(if read { POLL } else { POLL / 20 }, self.poked.notified()).await;
        }
    }

    async fn read(&self, controls: &mut BTreeMap<String, Control>) -> Result<(), Unavailable> {
        let (index, stored) = tokio::try_join!(self.bus.catalog(), self.bus.controls())?;
        let mut servers = self.current().servers.clone();
        // A removal leaves a mark. With no row at all it is the bus that has lost it, and there may be no
        // worker to publish it again.
        for (_, control) in controls.iter().filter(|(row, _)| !stored.contains_key(*row)) {
            match (control, servers.get(control.server()).and_then(|it| it.restrictions.pins.as_ref())) {
                (Control::Switch { .. }, _) => self.bus.set_control(control, true).await?,
                (Control::Pins { server, .. }, Some((_, pins))) => {
                    self.bus.set_pins(server, pins, true).await?
                }
                (Control::Pins { .. }, None) => {}
            }
        }
        controls.extend(stored);
        for server in servers.values().filter(|server| !index.contains_key(&server.name)) {
            self.bus.restore(&server.name, &server.pool, &server.definition).await?;
        }

        let mut changed = false;
        for (name, row) in index {
            let Some(version) = row.version else {
                changed |= servers.remove(&name).is_some();
                continue;
            };
            let mut restrictions = Restrictions::of(&name, controls.values());
            if servers
                .get(&name)
                .is_some_and(|known| known.version == version && known.restrictions.is_like(&restrictions))
            {
                continue;
            }
            let Some(definition) = self.bus.definition(&name).await? else { continue };
            if definition.terms.pin {
                if restrictions.pins.is_none() {
                    // What a server offers when it is first seen is trusted.
                    self.bus.set_pins(&name, &Pins::of(&definition), true).await?;
                }
                restrictions.pins.get_or_insert_default().1 = self.bus.pins(&name).await?.unwrap_or_default();
            }
            servers.insert(
                name.clone(),
                Arc::new(Server::new(name, row.pool, definition, restrictions, &self.metrics, true)),
            );
            changed = true;
        }
        if changed {
            self.snapshot
                .send_modify(|snapshot| *snapshot = Snapshot::new(servers, snapshot.toolsets.clone()));
        }
        Ok(())
    }
}
