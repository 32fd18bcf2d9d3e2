//! Which server a URI belongs to, at an endpoint that merges several.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use mcpq_protocol::{Era, Json, ListKind};

use super::entry::Entry;
use super::server::{Item, Server};
use super::uris;

/// Each costs a look at the bus whenever a caller who has been given links lists the resources.
const MAX_CLAIMABLE: usize = 1000;

/// Of the servers that have the same URI or template, the first keeps it, and the others get a qualified one.
pub(super) struct Resources {
    era: Era,
    /// The servers that the endpoint is for, in the order of their names.
    members: Vec<Arc<Server>>,
    /// The servers of whose tools and prompts a toolset has none. They come last, and lose what clashes.
    outsiders: Vec<Arc<Server>>,
    /// The URIs that are listed, or that a tool names as its page.
    owners: HashMap<String, Arc<Server>>,
    /// Those that still lead to another server for a caller who was given them by that one first.
    claimable: HashSet<String>,
    /// By the shape of each template.
    template_owners: HashMap<String, Arc<Server>>,
    /// The templates that are listed as they are.
    templates: Vec<(Arc<Server>, Arc<Item>)>,
}

/// What the catalog knows of a URI's server.
pub(super) enum Ownership<'a> {
    /// The URI is qualified, and this is the server's own.
    Named(&'a Arc<Server>, &'a str),
    /// It is this server's, unless another has claimed it.
    Claimable(&'a Arc<Server>),
    Settled(&'a Arc<Server>),
    Unknown,
}

impl Resources {
    pub(super) fn new(era: Era, members: Vec<Arc<Server>>, outsiders: Vec<Arc<Server>>) -> Self {
        Self {
            era,
            members,
            outsiders,
            owners: HashMap::new(),
            claimable: HashSet::new(),
            template_owners: HashMap::new(),
            templates: Vec::new(),
        }
    }

    fn servers(&self) -> impl Iterator<Item = &Arc<Server>> {
        self.members.iter().chain(&self.outsiders)
    }

    /// Gives each resource or template that `is_selected` its URI here.
    pub(super) fn merge(&mut self, kind: ListKind, is_selected: impl Fn(&str) -> bool) -> Vec<Entry> {
        let mut entries = Vec::new();
        for server in self.servers().cloned().collect::<Vec<_>>() {
            let mut seen = HashSet::new();
            for item in server.items(self.era, kind) {
                if is_selected(&item.key)
                    && seen.insert(&item.key)
                    && let Some(uri) = self.add(kind, &server, item)
                {
                    let canonical = Arc::new([item.key.clone(), item.key.clone()]);
                    entries.push(Entry::new(uri, canonical, &server, item));
                }
            }
        }
        entries
    }

    fn add(&mut self, kind: ListKind, server: &Arc<Server>, item: &Arc<Item>) -> Option<String> {
        if self.split(&item.key).is_none() && self.take(kind, server, item) {
            return Some(item.key.clone());
        }
        self.member(server.name.as_str()).map(|server| uris::qualify(&server.name, &item.key))
    }

    /// Gives an item's own URI to its server, unless another has it. Says whether it did.
    fn take(&mut self, kind: ListKind, server: &Arc<Server>, item: &Arc<Item>) -> bool {
        let owner = if kind == ListKind::Templates {
            self.template_owners.entry(uris::shape(&item.key))
        } else {
            self.owners.entry(item.key.clone())
        };
        let is_its_own = owner.or_insert_with(|| server.clone()).name == server.name;
        match kind {
            ListKind::Templates if is_its_own => self.templates.push((server.clone(), item.clone())),
            ListKind::Resources if self.claimable.len() < MAX_CLAIMABLE => {
                self.claimable.insert(item.key.clone());
            }
            _ => {}
        }
        is_its_own
    }

    /// Notes a page that a tool of `server` names, listed or not. Says whether it must be qualified.
    pub(super) fn add_page(&mut self, server: &Arc<Server>, uri: &str) -> bool {
        self.split(uri).is_some()
            || self.owners.entry(uri.into()).or_insert_with(|| server.clone()).name != server.name
    }

    fn member(&self, name: &str) -> Option<&Arc<Server>> {
        self.members.iter().find(|server| server.name.as_str() == name)
    }

    pub(super) fn server(&self, name: &str) -> Option<&Arc<Server>> {
        self.servers().find(|server| server.name.as_str() == name)
    }

    fn split<'a>(&'a self, uri: &'a str) -> Option<(&'a Arc<Server>, &'a str)> {
        let (name, own) = uris::split(uri)?;
        Some((self.member(name)?, own))
    }

    pub(super) fn ownership<'a>(&'a self, uri: &'a str) -> Ownership<'a> {
        if let Some((server, own)) = self.split(uri) {
            return Ownership::Named(server, own);
        }
        match self.owners.get(uri) {
            Some(server) if self.claimable.contains(uri) => Ownership::Claimable(server),
            Some(server) => Ownership::Settled(server),
            None => self.by_template(uri).map_or(Ownership::Unknown, Ownership::Settled),
        }
    }

    /// A request for completions names the template itself.
    fn by_template(&self, uri: &str) -> Option<&Arc<Server>> {
        if let Some((server, _)) = self.templates.iter().find(|(_, item)| item.key == uri) {
            return Some(server);
        }
        let templates =
            self.templates.iter().filter_map(|(server, item)| Some((server, item.template.as_ref()?)));
        let matching = templates.filter(|(_, template)| template.matches(uri).is_some());
        matching.min_by_key(|(_, template)| Reverse(template.specificity())).map(|(server, _)| server)
    }

    pub(super) fn claimable(&self) -> impl Iterator<Item = (&str, &Arc<Server>)> {
        self.claimable.iter().filter_map(|uri| Some((uri.as_str(), self.owners.get(uri)?)))
    }

    /// The one server that can be meant by a URI which is neither listed nor a link that mcpq has passed on. If
    /// there are several there is no guess, so that none sees what was meant for another.
    pub(super) fn guess(&self, uri: &str) -> Option<&Arc<Server>> {
        let has_resources = |server: &Server| server.offers_resources(self.era);
        let any_member_has = self.members.iter().any(|server| has_resources(server));
        let servers = if any_member_has { &self.members } else { &self.outsiders };
        let only = |is_candidate: &dyn Fn(&Server) -> bool| {
            let mut candidates = servers.iter().filter(|server| is_candidate(server));
            candidates.next().filter(|_| candidates.next().is_none())
        };
        let quoted = Json::of(uri);
        let scheme = uri.split_inclusive(':').next().unwrap_or_default();
        let names_it = |server: &Server| {
            let tools = server.items(self.era, ListKind::Tools);
            tools.iter().any(|tool| tool.json.as_str().contains(quoted.as_str()))
        };
        let uses_scheme = |server: &Server| {
            [ListKind::Resources, ListKind::Templates]
                .into_iter()
                .flat_map(|kind| server.items(self.era, kind))
                .any(|item| item.key.starts_with(scheme))
        };
        only(&names_it).or_else(|| only(&uses_scheme)).or_else(|| only(&has_resources))
    }
}
