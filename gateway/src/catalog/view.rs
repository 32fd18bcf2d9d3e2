//! The catalog as one endpoint shows it to one era: what is listed, and under which names.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use mcpq_config::Toolset;
use mcpq_protocol::{Era, Json, ListKind, Object, adapt, distinct_name, exposed_name, fingerprint, meta};
use serde_json::json;

use super::{Item, Server};

pub(crate) struct View {
    era: Era,
    lists: [List; 4],
    /// The servers that a URI which nobody listed may belong to.
    fallbacks: Vec<Arc<Server>>,
    /// Set for a single server's endpoint, where what it never listed is forwarded too.
    pub(crate) sole: Option<Arc<Server>>,
}

#[derive(Default)]
struct List {
    entries: Vec<Entry>,
    by_name: HashMap<String, usize>,
    /// The items as a JSON array, written once for each snapshot, and its fingerprint.
    rendered: OnceLock<(Json, u128)>,
}

#[derive(Clone)]
pub(crate) struct Entry {
    /// What callers know it by.
    pub(crate) name: String,
    pub(crate) server: Arc<Server>,
    pub(crate) item: Arc<Item>,
}

impl FromIterator<Entry> for List {
    fn from_iter<I: IntoIterator<Item = Entry>>(entries: I) -> Self {
        let mut list = Self::default();
        entries.into_iter().for_each(|entry| list.push(entry));
        list
    }
}

impl List {
    fn push(&mut self, entry: Entry) {
        self.by_name.insert(entry.name.clone(), self.entries.len());
        self.entries.push(entry);
    }
}

impl View {
    pub(super) fn of_server(server: &Arc<Server>, era: Era) -> Self {
        let entry =
            |item: &Arc<Item>| Entry { name: item.key.clone(), server: server.clone(), item: item.clone() };
        let lists = ListKind::ALL.map(|kind| server.items(era, kind).iter().map(entry).collect());
        Self { era, lists, fallbacks: vec![server.clone()], sole: Some(server.clone()) }
    }

    /// Servers come in the order of their names, and the first keeps a name that two of them want.
    /// So every gateway settles a clash in the same way.
    pub(super) fn merged<'a>(servers: impl Iterator<Item = &'a Arc<Server>>, era: Era) -> Self {
        let mut view =
            Self { era, lists: Default::default(), fallbacks: servers.cloned().collect(), sole: None };
        for (kind, list) in ListKind::ALL.into_iter().zip(&mut view.lists) {
            let items = view
                .fallbacks
                .iter()
                .flat_map(|server| server.items(era, kind).iter().map(move |item| (server, item)));
            for (server, item) in items {
                let renamed = kind.key() == "name";
                let mut name =
                    if renamed { exposed_name(&server.terms().prefix, &item.key) } else { item.key.clone() };
                if let Some(&first) = list.by_name.get(&name) {
                    let instead = renamed.then(|| distinct_name(&name, &server.name, &item.key));
                    tracing::warn!(name = name.as_str(), kept_by = %list.entries[first].server.name, loser = %server.name, instead = instead.as_deref(), "two servers have the same name for something");
                    let Some(instead) = instead else { continue };
                    name = instead;
                }
                list.push(Entry { name, server: server.clone(), item: item.clone() });
            }
        }
        view
    }

    pub(super) fn selection(&self, toolset: &Toolset) -> Self {
        let lists = ListKind::ALL.map(|kind| {
            let patterns = match kind {
                ListKind::Tools => &toolset.tools,
                ListKind::Prompts => &toolset.prompts,
                ListKind::Resources | ListKind::Templates => &toolset.resources,
            };
            self.entries(kind).iter().filter(|entry| patterns.matches(&entry.name)).cloned().collect()
        });
        Self { era: self.era, lists, fallbacks: Vec::new(), sole: None }
    }

    pub(crate) fn entries(&self, kind: ListKind) -> &[Entry] {
        &self.lists[kind as usize].entries
    }

    pub(crate) fn find(&self, kind: ListKind, name: &str) -> Option<&Entry> {
        let list = &self.lists[kind as usize];
        list.by_name.get(name).map(|&index| &list.entries[index])
    }

    /// The server that lists a URI, or has a template for it, or alone can be meant.
    pub(crate) fn server_of(&self, uri: &str) -> Option<&Arc<Server>> {
        let by_template = || {
            let templates = self
                .entries(ListKind::Templates)
                .iter()
                .filter_map(|entry| Some((entry, entry.item.template.as_ref()?)));
            let matching = templates.filter(|(_, template)| template.matches(uri).is_some());
            matching
                .min_by_key(|(_, template)| std::cmp::Reverse(template.specificity()))
                .map(|(entry, _)| entry)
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
            candidates.next().filter(|_| candidates.next().is_none())
        };
        let (quoted, scheme) = (Json::of(uri), uri.split_inclusive(':').next().unwrap_or_default());
        let links_to_it = |server: &Server| {
            server
                .items(self.era, ListKind::Tools)
                .iter()
                .any(|it| it.json.as_str().contains(quoted.as_str()))
        };
        let uses_scheme = |server: &Server| {
            [ListKind::Resources, ListKind::Templates]
                .into_iter()
                .flat_map(|kind| server.items(self.era, kind))
                .any(|it| it.key.starts_with(scheme))
        };
        only(&links_to_it)
            .or_else(|| only(&uses_scheme))
            .or_else(|| only(&|server| server.offers(self.era, "resources")))
    }

    /// A list's items as a JSON array, and a number that changes whenever they do.
    pub(crate) fn rendered(&self, kind: ListKind) -> &(Json, u128) {
        self.lists[kind as usize].rendered.get_or_init(|| {
            let items = Json::of(
                &self.entries(kind).iter().map(|entry| self.render(kind, entry)).collect::<Vec<_>>(),
            );
            let fingerprint = fingerprint([items.as_str().as_bytes()]);
            (items, fingerprint)
        })
    }

    pub(crate) fn render(&self, kind: ListKind, Entry { name, server, item }: &Entry) -> Json {
        let bridged = kind == ListKind::Tools
            && self.era == Era::Handshake
            && server.era_for(self.era) == Era::Stateless;
        let json = bridged
            .then(|| adapt::tool_for_handshake(&item.json))
            .flatten()
            .unwrap_or_else(|| item.json.clone());
        if *name == item.key {
            return json;
        }
        let mut object = Object::or_empty(Some(&json));
        object.set("name", name);
        object.to_json()
    }

    pub(crate) fn offers(&self, capability: &str) -> bool {
        self.sole.as_ref().is_none_or(|server| server.offers(self.era, capability))
    }

    pub(crate) fn info(&self) -> Json {
        let own = self.sole.as_ref().and_then(|server| server.listing(self.era)?.info.clone());
        own.unwrap_or_else(|| Json::of(&meta::implementation()))
    }

    pub(crate) fn capabilities(&self) -> Json {
        let everything = Json::of(
            &json!({ "tools": {}, "prompts": {}, "resources": { "subscribe": true }, "logging": {}, "completions": {} }),
        );
        let declared = self
            .sole
            .as_ref()
            .map_or(Some(&everything), |server| server.listing(self.era)?.capabilities.as_ref());
        let declared = Object::or_empty(declared);
        let mut capabilities = declared.clone();
        // Any list can change here, since a server can be replaced under its clients.
        for kind in ListKind::ALL {
            if let Some(mut capability) = declared.object(kind.capability()) {
                capability.set("listChanged", &true);
                capabilities.set(kind.capability(), &capability);
            }
        }
        // Callers share an upstream session, and would see each other's tasks in it.
        capabilities.remove("tasks");
        capabilities.to_json()
    }

    pub(crate) fn instructions(&self) -> Option<String> {
        let of = |server: &Arc<Server>| server.listing(self.era)?.instructions.clone();
        if let Some(server) = &self.sole {
            return of(server);
        }
        let sections: Vec<_> = self
            .fallbacks
            .iter()
            .filter_map(|server| Some(format!("# {}\n\n{}", server.name, of(server)?)))
            .collect();
        (!sections.is_empty()).then(|| sections.join("\n\n"))
    }
}
