//! The catalog as one endpoint shows it to one era: what is listed, and under which names.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use mcpq_config::Toolset;
use mcpq_protocol::{Era, Json, ListKind, Object, adapt, distinct_name, exposed_name, fingerprint, meta};
use serde_json::json;

use super::search::Index;
use super::{Item, Server};
use crate::access::{Policy, selects};

pub(crate) struct View {
    era: Era,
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
    /// The items as a JSON array, written once for each snapshot, and its fingerprint.
    rendered: OnceLock<(Json, u128)>,
}

#[derive(Clone)]
pub(crate) struct Entry {
    /// What callers know it by at this endpoint.
    pub(crate) name: String,
    /// What policies know it by: its name at `/mcp`, and that name before any edit.
    pub(crate) canonical: Arc<[String; 2]>,
    pub(crate) server: Arc<Server>,
    pub(crate) item: Arc<Item>,
    /// Its definition under `name`.
    rendered: OnceLock<Json>,
}

impl Entry {
    pub(crate) fn canonical(&self) -> [&str; 2] {
        self.canonical.each_ref().map(String::as_str)
    }

    pub(crate) fn is_visible(&self, kind: ListKind, policy: Option<&Policy>) -> bool {
        self.item.withheld.is_none() && policy.is_none_or(|policy| policy.allows(kind, self.canonical()))
    }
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
    fn new(era: Era, lists: [List; 4], fallbacks: Vec<Arc<Server>>) -> Self {
        Self { era, lists, fallbacks, sole: None, toolset: None, index: OnceLock::new() }
    }

    pub(super) fn of_server(server: &Arc<Server>, merged: &Self) -> Self {
        let lists = ListKind::ALL.map(|kind| {
            let own = merged.entries(kind).iter().filter(|entry| entry.server.name == server.name);
            let known: HashMap<&str, _> = own.map(|entry| (&*entry.item.key, &entry.canonical)).collect();
            let entry = |item: &Arc<Item>| {
                let canonical = known
                    .get(&*item.key)
                    .map_or_else(|| Arc::new([item.key.clone(), item.key.clone()]), |&it| it.clone());
                Entry {
                    name: item.key.clone(),
                    canonical,
                    server: server.clone(),
                    item: item.clone(),
                    rendered: OnceLock::new(),
                }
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
            let items = view
                .fallbacks
                .iter()
                .flat_map(|server| server.items(era, kind).iter().map(move |item| (server, item)));
            for (server, item) in items {
                let prefix = (kind.key() == "name").then_some(&server.terms().prefix);
                let mut name =
                    prefix.map_or_else(|| item.key.clone(), |prefix| exposed_name(prefix, &item.key));
                if let Some(&first) = list.by_name.get(&name) {
                    let instead = prefix.map(|_| distinct_name(&name, &server.name, &item.key));
                    tracing::warn!(name = name.as_str(), kept_by = %list.entries[first].server.name, loser = %server.name, instead = instead.as_deref(), "two servers have the same name for something");
                    let Some(instead) = instead else { continue };
                    name = instead;
                }
                let canonical =
                    Arc::new([name.clone(), [prefix.map_or("", String::as_str), &item.key].concat()]);
                list.push(Entry {
                    name,
                    canonical,
                    server: server.clone(),
                    item: item.clone(),
                    rendered: OnceLock::new(),
                });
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

    /// Whether its tools are found by searching, rather than listed.
    pub(crate) fn is_searched(&self) -> bool {
        self.toolset.as_ref().is_some_and(|toolset| toolset.search)
    }

    /// The tools that the caller may use, best match first.
    pub(crate) fn search(&self, query: &str, policy: Option<&Policy>) -> impl Iterator<Item = &Entry> {
        let tools = self.entries(ListKind::Tools);
        let ranked = self.index.get_or_init(|| Index::new(tools)).search(query).into_iter();
        ranked.map(|position| &tools[position]).filter(move |entry| entry.is_visible(ListKind::Tools, policy))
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
    pub(crate) fn rendered(&self, kind: ListKind, policy: Option<&Policy>) -> Cow<'_, (Json, u128)> {
        let render = || {
            let items = Json::of(
                &self.visible(kind, policy).map(|entry| self.render(kind, entry)).collect::<Vec<_>>(),
            );
            let fingerprint = fingerprint([items.as_str().as_bytes()]);
            (items, fingerprint)
        };
        if policy.is_some() {
            Cow::Owned(render())
        } else {
            Cow::Borrowed(self.lists[kind as usize].rendered.get_or_init(render))
        }
    }

    pub(crate) fn render<'a>(
        &self,
        kind: ListKind,
        Entry { name, server, item, rendered, .. }: &'a Entry,
    ) -> &'a Json {
        let is_handshake_tool = kind == ListKind::Tools && self.era == Era::Handshake;
        let bridged = is_handshake_tool && server.era_for(self.era) == Era::Stateless;
        let offers_task = is_handshake_tool && item.traits.as_task && !item.traits.needs_task_upstream;
        if *name == item.key && !bridged && !offers_task {
            return &item.json;
        }
        rendered.get_or_init(|| {
            let json = bridged.then(|| adapt::tool_for_handshake(&item.json)).flatten();
            let mut object = Object::or_empty(Some(json.as_ref().unwrap_or(&item.json)));
            object.set(kind.key(), name);
            if offers_task {
                object.set("execution", &json!({ "taskSupport": "optional" }));
            }
            object.to_json()
        })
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
        // Tasks are mcpq's own, even those that stand for a server's.
        capabilities.remove("tasks");
        if self.servers().any(|server| server.has_tasks(self.era)) {
            let mut extensions = declared.object("extensions").unwrap_or_default();
            extensions.set(meta::TASKS, &json!({}));
            match self.era {
                Era::Handshake => capabilities
                    .set("tasks", &json!({ "cancel": {}, "requests": { "tools": { "call": {} } } })),
                Era::Stateless => capabilities.set("extensions", &extensions),
            }
        }
        capabilities.to_json()
    }

    /// Those of the servers that the caller may use something of.
    pub(crate) fn instructions(&self, policy: Option<&Policy>) -> Option<String> {
        let is_used = |server: &Server| {
            ListKind::ALL
                .into_iter()
                .any(|kind| self.visible(kind, policy).any(|entry| entry.server.name == server.name))
        };
        let of = |server: &Arc<Server>| {
            server.listing(self.era)?.instructions.clone().filter(|_| policy.is_none() || is_used(server))
        };
        if let Some(server) = &self.sole {
            return of(server);
        }
        let sections: Vec<_> = self
            .servers()
            .filter_map(|server| Some(format!("# {}\n\n{}", server.name, of(server)?)))
            .collect();
        (!sections.is_empty()).then(|| sections.join("\n\n"))
    }
}
