//! The whole catalog at one moment.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use mcpq_config::{Offered, Toolset};
use mcpq_protocol::{Era, Error, ListKind, ServerName};

use super::entry::Entry;
use super::server::Server;
use super::view::View;
use crate::request::Endpoint;

pub(crate) struct Snapshot {
    pub(super) servers: BTreeMap<ServerName, Arc<Server>>,
    pub(super) toolsets: BTreeMap<String, Toolset>,
    /// For each era, made on first use.
    views: HashMap<Endpoint, [OnceLock<View>; 2]>,
    /// The headers that any server takes from its callers.
    pub(crate) forward_headers: Vec<String>,
    /// The servers at which callers have instances of their own.
    pub(crate) isolated: Vec<Arc<Server>>,
    pub(crate) made: SystemTime,
}

impl Snapshot {
    pub(super) fn new(
        servers: BTreeMap<ServerName, Arc<Server>>,
        toolsets: BTreeMap<String, Toolset>,
    ) -> Arc<Self> {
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
            isolated: servers.values().filter(|server| server.idle_timeout().is_some()).cloned().collect(),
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

    /// Everything that policies and toolsets could select, whether or not it is withheld just now.
    pub(crate) fn offered(&self) -> Offered {
        let mut offered = Offered::default();
        for view in [Era::Handshake, Era::Stateless]
            .into_iter()
            .filter_map(|era| self.view(&Endpoint::Merged, era).ok())
        {
            for kind in ListKind::ALL {
                for name in view.entries(kind).iter().flat_map(Entry::canonical) {
                    offered.add(kind, name);
                }
            }
        }
        // A policy knows a notification's handler by the name that a tool of that name would have.
        for terms in self.servers().map(|server| server.terms()) {
            for method in &terms.notifications {
                offered.add(ListKind::Tools, &format!("{}{method}", terms.prefix));
            }
        }
        offered
    }

    pub(super) fn serves(&self, endpoint: &Endpoint) -> bool {
        self.views.contains_key(endpoint)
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
