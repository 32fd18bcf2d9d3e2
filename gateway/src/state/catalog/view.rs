//! The catalog as one endpoint shows it to one era: what is listed, and under which names.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use mcpq_config::Toolset;
use mcpq_protocol::{Era, Json, ListKind, distinct_name, exposed_name, fingerprint};

use super::entry::Entry;
use super::search::Index;
use super::server::{Item, Server};
use crate::request::{Policy, selects};

pub(crate) struct View {
    pub(super) era: Era,
    lists: [List; 4],
    /// The servers that a URI which nobody listed may belong to.
    fallbacks: Vec<Arc<Server>>,
    /// Set for a single server's endpoint, where what it never listed is forwarded too.
    pub(crate) sole: Option<Arc<Server>>,
    pub(crate) toolset: Option<Toolset>,
    index: OnceLock<Index>,
}

#[derive(Default)]
struct List {
    entries: Vec<Entry>,
    by_name: HashMap<String, usize>,
    /// For callers without a policy. It is written once for each snapshot.
    rendered: OnceLock<RenderedList>,
}

#[derive(Clone)]
pub(crate) struct RenderedList {
    /// A JSON array.
    pub(crate) items: Json,
    /// Changes whenever the items do.
    pub(crate) fingerprint: u128,
}

impl FromIterator<Entry> for List {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        let mut list = Self::default();
        for entry in entries {
            list.push(entry);
        }
        list
    }
}

impl List {
    /// Adds an item under its merged name. If that is taken, a tool or prompt gets another, and a resource is
    /// left out.
    fn merge(&mut self, kind: ListKind, server: &Arc<Server>, item: &Arc<Item>) {
        let has_prefix = kind.key() == "name";
        let prefix = if has_prefix { &server.terms().prefix } else { "" };
        let mut name = if has_prefix { exposed_name(prefix, &item.key) } else { item.key.clone() };
        if let Some(&first) = self.by_name.get(&name) {
            let instead = has_prefix.then(|| distinct_name(&name, &server.name, &item.key));
            tracing::warn!(
                name = name.as_str(),
                kept_by = %self.entries[first].server.name,
                loser = %server.name,
                instead = instead.as_deref(),
                "two servers have the same name for something"
            );
            let Some(instead) = instead else { return };
            name = instead;
        }
        let canonical = Arc::new([name.clone(), [prefix, &item.key].concat()]);
        self.push(Entry::new(name, canonical, server, item));
    }

    fn push(&mut self, entry: Entry) {
        self.by_name.insert(entry.name.clone(), self.entries.len());
        self.entries.push(entry);
    }
}

impl View {
    fn new(era: Era, lists: [List; 4], fallbacks: Vec<Arc<Server>>) -> Self {
        Self { era, lists, fallbacks, sole: None, toolset: None, index: OnceLock::new() }
    }

    pub(super) fn of_server(server: &Arc<Server>, merged: &Self) -> Self {
        let lists = ListKind::ALL.map(|kind| {
            let own = merged.entries(kind).iter().filter(|entry| entry.server.name == server.name);
            let known: HashMap<&str, _> = own.map(|entry| (&*entry.item.key, &entry.canonical)).collect();
            let entry = |item: &Arc<Item>| {
                let canonical = match known.get(&*item.key) {
                    Some(&canonical) => canonical.clone(),
                    None => Arc::new([item.key.clone(), item.key.clone()]),
                };
                Entry::new(item.key.clone(), canonical, server, item)
            };
            server.items(merged.era, kind).iter().map(entry).collect()
        });
        Self { sole: Some(server.clone()), ..Self::new(merged.era, lists, vec![server.clone()]) }
    }

    /// Servers come in the order of their names, and the first keeps a name that two of them want.
    /// So every gateway settles a clash in the same way.
    pub(super) fn merged<'a>(servers: impl Iterator<Item = &'a Arc<Server>>, era: Era) -> Self {
        let mut view = Self::new(era, Default::default(), servers.cloned().collect());
        for (kind, list) in ListKind::ALL.into_iter().zip(&mut view.lists) {
            for server in &view.fallbacks {
                for item in server.items(era, kind) {
                    list.merge(kind, server, item);
                }
            }
        }
        view
    }

    pub(super) fn selection(&self, toolset: &Toolset) -> Self {
        let selected = |kind| {
            self.entries(kind)
                .iter()
                .filter(|entry| selects(&toolset.selection, kind, entry.canonical()))
                .cloned()
                .collect()
        };
        Self {
            toolset: Some(toolset.clone()),
            ..Self::new(self.era, ListKind::ALL.map(selected), self.fallbacks.clone())
        }
    }

    fn entries(&self, kind: ListKind) -> &[Entry] {
        &self.lists[kind as usize].entries
    }

    pub(crate) fn visible(&self, kind: ListKind, policy: Option<&Policy>) -> impl Iterator<Item = &Entry> {
        self.entries(kind).iter().filter(move |entry| entry.is_visible(kind, policy))
    }

    /// Finds what is withheld or forbidden too, so that the caller can be told why not.
    pub(crate) fn find(&self, kind: ListKind, name: &str) -> Option<&Entry> {
        let list = &self.lists[kind as usize];
        list.by_name.get(name).map(|&index| &list.entries[index])
    }

    /// The tools that an app could mean by `name`. An app knows its server's tools by their own names.
    pub(crate) fn find_for_app(&self, name: &str, policy: Option<&Policy>) -> Vec<&Entry> {
        if !self.fallbacks.iter().any(|server| server.has_apps) {
            return Vec::new();
        }
        let is_meant =
            |entry: &&Entry| entry.server.has_apps && entry.item.audience.apps && entry.item.key == name;
        self.visible(ListKind::Tools, policy).filter(is_meant).collect()
    }

    /// Whether a model must not call what `name` stands for.
    pub(crate) fn is_for_apps_only(&self, name: &str, policy: Option<&Policy>) -> bool {
        match self.find(ListKind::Tools, name) {
            Some(entry) => !entry.item.audience.models,
            None => !self.find_for_app(name, policy).is_empty(),
        }
    }

    /// Whether its tools are found by searching, rather than listed.
    pub(crate) fn is_searched(&self) -> bool {
        self.toolset.as_ref().is_some_and(|toolset| toolset.search)
    }

    /// The tools that the caller's model may use, best match first.
    pub(crate) fn search(&self, query: &str, policy: Option<&Policy>) -> impl Iterator<Item = &Entry> {
        let tools = self.entries(ListKind::Tools);
        let ranked = self.index.get_or_init(|| Index::new(tools)).search(query).into_iter();
        let is_usable =
            move |entry: &&Entry| entry.item.audience.models && entry.is_visible(ListKind::Tools, policy);
        ranked.map(|position| &tools[position]).filter(is_usable)
    }

    /// The servers that something here comes from.
    pub(crate) fn servers(&self) -> impl Iterator<Item = &Arc<Server>> {
        let is_selected = |server: &Server| {
            self.lists.iter().flat_map(|list| &list.entries).any(|entry| entry.server.name == server.name)
        };
        self.fallbacks.iter().filter(move |server| self.toolset.is_none() || is_selected(server))
    }

    /// The server that lists a URI, or has a template for it, or alone can be meant.
    pub(crate) fn server_of(&self, uri: &str) -> Option<&Arc<Server>> {
        let by_template = || {
            let templates = self
                .entries(ListKind::Templates)
                .iter()
                .filter_map(|entry| Some((entry, entry.item.template.as_ref()?)));
            let matching = templates.filter(|(_, template)| template.matches(uri).is_some());
            matching.min_by_key(|(_, template)| Reverse(template.specificity())).map(|(entry, _)| entry)
        };
        let listed = self
            .find(ListKind::Resources, uri)
            .or_else(|| self.find(ListKind::Templates, uri))
            .or_else(by_template);
        listed.map(|entry| &entry.server).or(self.sole.as_ref()).or_else(|| self.guess_server(uri))
    }

    /// Tools link to resources that are in no list, such as a `ui://` page. A URI goes only to a server
    /// that is the one candidate, so that none sees what was meant for another.
    fn guess_server(&self, uri: &str) -> Option<&Arc<Server>> {
        let only = |is_candidate: &dyn Fn(&Server) -> bool| {
            let mut candidates = self.fallbacks.iter().filter(|server| is_candidate(server));
            match (candidates.next(), candidates.next()) {
                (Some(only), None) => Some(only),
                _ => None,
            }
        };
        let quoted = Json::of(uri);
        let scheme = uri.split_inclusive(':').next().unwrap_or_default();
        let links_to_it = |server: &Server| {
            server
                .items(self.era, ListKind::Tools)
                .iter()
                .any(|tool| tool.json.as_str().contains(quoted.as_str()))
        };
        let uses_scheme = |server: &Server| {
            [ListKind::Resources, ListKind::Templates]
                .into_iter()
                .flat_map(|kind| server.items(self.era, kind))
                .any(|item| item.key.starts_with(scheme))
        };
        only(&links_to_it)
            .or_else(|| only(&uses_scheme))
            .or_else(|| only(&|server| server.offers(self.era, "resources")))
    }

    /// A list's items as a JSON array.
    pub(crate) fn rendered(&self, kind: ListKind, policy: Option<&Policy>) -> Cow<'_, RenderedList> {
        let render = || {
            let definitions: Vec<_> =
                self.visible(kind, policy).map(|entry| self.render(kind, entry)).collect();
            let items = Json::of(&definitions);
            RenderedList { fingerprint: fingerprint([items.as_str().as_bytes()]), items }
        };
        if policy.is_some() {
            Cow::Owned(render())
        } else {
            Cow::Borrowed(self.lists[kind as usize].rendered.get_or_init(render))
        }
    }

    pub(crate) fn render<'a>(&self, kind: ListKind, entry: &'a Entry) -> &'a Json {
        entry.render(kind, self.era)
    }

    pub(crate) fn offers(&self, capability: &str) -> bool {
        self.sole.as_ref().is_none_or(|server| server.offers(self.era, capability))
    }
}
