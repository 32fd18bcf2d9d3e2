//! Finds the server that a request is for: by table, never by splitting a name.

use std::sync::Arc;

use mcpq_protocol::{Error, Json, ListKind, Object, exposed_name, method};

use super::{Ask, authorise, search};
use crate::access::selects;
use crate::catalog::{Entry, Server, Snapshot, Traits, View};
use crate::client::Client;
use crate::gateway::Core;
use crate::metrics::Tally;

pub(super) enum Resolved {
    Target(Target),
    /// A search of the catalog, which needs no server.
    Answered(Json),
}

pub(super) struct Target {
    pub(super) server: Arc<Server>,
    /// `None` for a method that mcpq does not know.
    pub(super) kind: Option<ListKind>,
    /// The server's own name for the tool or prompt, or the URI of the resource.
    pub(super) subject: Option<String>,
    /// Its place in the catalog, if the server has listed it.
    pub(super) entry: Option<Listed>,
    pub(super) traits: Traits,
    /// Replaces the caller's parameters.
    pub(super) params: Option<Json>,
}

pub(super) struct Listed {
    pub(super) item: Arc<crate::catalog::Item>,
    names: Arc<[String; 2]>,
}

impl Target {
    /// Anything but a tool has no effects, so it is safe to retry.
    fn new(server: &Arc<Server>, kind: ListKind, subject: &str) -> Self {
        let traits = Traits { retry_safe: true, ..Traits::default() };
        Self {
            server: server.clone(),
            kind: Some(kind),
            subject: Some(subject.into()),
            entry: None,
            traits,
            params: None,
        }
    }

    fn listed(kind: ListKind, entry: &Entry) -> Self {
        let listed = Listed { item: entry.item.clone(), names: entry.canonical.clone() };
        let target = Self { entry: Some(listed), ..Self::new(&entry.server, kind, &entry.item.key) };
        if kind == ListKind::Tools { Self { traits: entry.item.traits, ..target } } else { target }
    }

    pub(super) fn is_tool(&self) -> bool {
        self.kind == Some(ListKind::Tools)
    }

    /// What policies know it by. A tool or prompt that is not listed has no such name.
    pub(super) fn names(&self) -> Option<[&str; 2]> {
        match (&self.entry, self.kind) {
            (Some(entry), _) => Some(entry.names.each_ref().map(String::as_str)),
            (None, Some(ListKind::Resources)) => self.subject.as_deref().map(|uri| [uri; 2]),
            (None, _) => None,
        }
    }

    /// The name that the tool has at `/mcp`, whichever endpoint it was called through.
    pub(super) fn tool_name(&self) -> Option<String> {
        let own = self.subject.as_ref().filter(|_| self.is_tool())?;
        Some(
            self.names()
                .map_or_else(|| exposed_name(&self.server.terms().prefix, own), |[name, _]| name.into()),
        )
    }

    pub(super) fn tally(&self) -> Arc<Tally> {
        let fallback = if self.is_tool() { &self.server.other_tools } else { &self.server.not_tools };
        self.entry.as_ref().and_then(|entry| entry.item.tally.as_ref()).unwrap_or(fallback).clone()
    }
}

pub(super) async fn resolve(core: &Core, client: &Client, ask: &Ask<'_>) -> Result<Resolved, Error> {
    let find = |snapshot: &Snapshot| find(snapshot.view(&client.endpoint, client.era())?, client, ask);
    match find(&*core.catalog_for(client, core.catalog.current()).await) {
        Ok(resolved) => Ok(resolved),
        // It may be newer than this gateway's copy.
        Err(_) => find(
            &*Box::pin(async { Ok::<_, Error>(core.catalog_for(client, core.catalog.fresh().await?).await) })
                .await?,
        ),
    }
}

fn find(view: &View, client: &Client, ask: &Ask<'_>) -> Result<Resolved, Error> {
    let finder = Finder { view, client };
    Ok(Resolved::Target(match ask.method {
        method::CALL_TOOL if view.is_searched() => return finder.searched(ask),
        method::CALL_TOOL => finder.tool(&ask.required("name")?)?,
        method::GET_PROMPT => finder.prompt(&ask.required("name")?)?,
        method::READ_RESOURCE | method::SUBSCRIBE => finder.resource(&ask.required("uri")?)?,
        method::COMPLETE => finder.completion(ask)?,
        other => finder.other(other)?,
    }))
}

struct Finder<'a> {
    view: &'a View,
    client: &'a Client,
}

impl Finder<'_> {
    /// A caller with a policy is not told what exists beyond it.
    fn unknown(&self, error: Error) -> Error {
        if self.client.policy().is_some() { authorise::forbidden() } else { error }
    }

    fn tool(&self, name: &str) -> Result<Target, Error> {
        match (self.view.find(ListKind::Tools, name), &self.view.sole) {
            (Some(entry), _) => Ok(Target::listed(ListKind::Tools, entry)),
            (None, Some(server)) if server.forwards(name, self.client.era()) => Ok(Target {
                traits: server.traits(name, &Object::default()),
                ..Target::new(server, ListKind::Tools, name)
            }),
            (None, _) => Err(self.unknown(Error::UnknownTool(name.into()))),
        }
    }

    fn searched(&self, ask: &Ask<'_>) -> Result<Resolved, Error> {
        let (name, arguments) = (ask.required("name")?, ask.params.object("arguments").unwrap_or_default());
        if let Some(result) = search::answer(self.view, self.client.policy(), &name, &arguments) {
            return result.map(Resolved::Answered);
        }
        if name != search::CALL {
            return self.tool(&name).map(Resolved::Target);
        }
        let inner = search::required(&name, &arguments, "name")?;
        let target = self.tool(&inner).map_err(|error| match error {
            Error::UnknownTool(_) => search::unknown(&name, &inner),
            other => other,
        })?;
        let mut params = ask.params.clone();
        params.set("name", &inner);
        params.put("arguments", arguments.json("arguments").unwrap_or_else(Json::empty_object));
        Ok(Resolved::Target(Target { params: Some(params.to_json()), ..target }))
    }

    fn prompt(&self, name: &str) -> Result<Target, Error> {
        match (self.view.find(ListKind::Prompts, name), &self.view.sole) {
            (Some(entry), _) => Ok(Target::listed(ListKind::Prompts, entry)),
            (None, Some(server)) => Ok(Target::new(server, ListKind::Prompts, name)),
            (None, None) => Err(self.unknown(Error::InvalidParams(format!("Unknown prompt: {name}")))),
        }
    }

    fn resource(&self, uri: &str) -> Result<Target, Error> {
        let is_selected = self
            .view
            .toolset
            .as_ref()
            .is_none_or(|toolset| selects(&toolset.selection, ListKind::Resources, [uri; 2]));
        let missing = || Error::ResourceNotFound { uri: uri.into(), revision: self.client.caller.revision };
        Ok(Target::new(
            self.view.server_of(uri).filter(|_| is_selected).ok_or_else(missing)?,
            ListKind::Resources,
            uri,
        ))
    }

    fn completion(&self, ask: &Ask<'_>) -> Result<Target, Error> {
        let reference = ask.params.object("ref").unwrap_or_default();
        match (reference.string("type").as_deref(), reference.string("name"), reference.string("uri")) {
            (Some("ref/prompt"), Some(name), _) => {
                let target = self.prompt(&name)?;
                let (mut params, mut reference) = (ask.params.clone(), reference.clone());
                reference.set("name", &target.subject);
                params.set("ref", &reference);
                Ok(Target { params: Some(params.to_json()), ..target })
            }
            (Some("ref/resource"), _, Some(uri)) => self.resource(&uri),
            _ => Err(Error::InvalidParams("Invalid params: `ref` must name a prompt or a resource".into())),
        }
    }

    /// A method that mcpq does not know goes to the endpoint's one server, or to the one that handles it.
    fn other(&self, method: &str) -> Result<Target, Error> {
        // Another spelling of a known method would go round its checks, and another's task could be named.
        let family = method.trim().split('/').next().unwrap_or_default().to_lowercase();
        let is_reserved =
            ["tools", "prompts", "resources", "completion", "tasks", "logging", "initialize", "mcpq"]
                .contains(&&*family);
        let handler = || self.view.servers().find(|server| server.notifications.matches(method));
        let server = self
            .view
            .sole
            .as_ref()
            .or_else(handler)
            .filter(|_| !is_reserved)
            .ok_or_else(|| Error::MethodNotFound(method.into()))?;
        // A policy knows a notification's handler by the name that a tool of that name would have.
        let name = [&server.terms().prefix, method].concat();
        let is_allowed = |policy: &crate::access::Policy| {
            server.notifications.matches(method) && policy.allows(ListKind::Tools, [&name; 2])
        };
        self.client.policy().is_none_or(is_allowed).then_some(()).ok_or_else(authorise::forbidden)?;
        Ok(Target {
            server: server.clone(),
            kind: None,
            subject: None,
            entry: None,
            traits: Traits::default(),
            params: None,
        })
    }
}
