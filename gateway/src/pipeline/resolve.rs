//! Finds the server that a request is for: by table, never by splitting a name.

use std::sync::Arc;

use mcpq_protocol::{Error, Json, ListKind, Object, exposed_name, method};

use super::Ask;
use crate::catalog::{Item, Server, Snapshot, View};
use crate::client::Client;
use crate::gateway::Core;
use crate::metrics::Tally;

pub(crate) struct Target {
    pub(crate) server: Arc<Server>,
    /// The server's own name for the tool or prompt, or the URI of the resource.
    pub(crate) subject: Option<String>,
    /// The definition, if the server has listed one.
    pub(crate) item: Option<Arc<Item>>,
    pub(crate) is_tool: bool,
    pub(crate) retry_safe: bool,
    /// Replaces the caller's parameters.
    pub(crate) params: Option<Json>,
}

impl Target {
    /// Reading has no effects, so it is safe to retry.
    fn reading(server: &Arc<Server>, subject: Option<String>) -> Self {
        Self { server: server.clone(), subject, item: None, is_tool: false, retry_safe: true, params: None }
    }

    /// The name that the tool has at `/mcp`, whichever endpoint it was called through.
    pub(crate) fn tool_name(&self) -> Option<String> {
        Some(exposed_name(&self.server.terms().prefix, self.subject.as_ref().filter(|_| self.is_tool)?))
    }

    pub(crate) fn tally(&self) -> Arc<Tally> {
        let fallback = if self.is_tool { &self.server.other_tools } else { &self.server.not_tools };
        self.item.as_ref().and_then(|item| item.tally.as_ref()).unwrap_or(fallback).clone()
    }
}

pub(crate) async fn resolve(core: &Core, client: &Client, ask: &Ask<'_>) -> Result<Target, Error> {
    let find = |snapshot: &Snapshot| find(snapshot.view(&client.endpoint, client.era())?, client, ask);
    match find(&core.catalog.current()) {
        Ok(target) => Ok(target),
        // It may be newer than this gateway's copy.
        Err(_) => find(&*Box::pin(core.catalog.fresh()).await?),
    }
}

fn find(view: &View, client: &Client, ask: &Ask<'_>) -> Result<Target, Error> {
    let resource = |uri: &str| {
        let missing = || Error::ResourceNotFound { uri: uri.into(), revision: client.caller.revision };
        Ok(Target::reading(view.server_of(uri).ok_or_else(missing)?, Some(uri.into())))
    };
    match ask.method {
        method::CALL_TOOL => tool(view, &ask.required("name")?),
        method::GET_PROMPT => prompt(view, &ask.required("name")?),
        method::READ_RESOURCE | method::SUBSCRIBE => resource(&ask.required("uri")?),
        method::COMPLETE => {
            let reference = ask.params.object("ref").unwrap_or_default();
            match (reference.string("type").as_deref(), reference.string("name"), reference.string("uri")) {
                _ if reference.duplicate_key().is_some() => {
                    Err(Error::InvalidRequest("a key occurs twice in `ref`".into()))
                }
                (Some("ref/prompt"), Some(name), _) => {
                    let target = prompt(view, &name)?;
                    let (mut params, mut reference) = (ask.params.clone(), reference.clone());
                    reference.set("name", &target.subject);
                    params.set("ref", &reference);
                    Ok(Target { params: Some(params.to_json()), ..target })
                }
                (Some("ref/resource"), _, Some(uri)) => resource(&uri),
                _ => {
                    Err(Error::InvalidParams("Invalid params: `ref` must name a prompt or a resource".into()))
                }
            }
        }
        other => {
            // Callers share an upstream session, and would see each other's tasks in it.
            let server = view.sole.as_ref().filter(|_| !other.starts_with("tasks/"));
            Ok(Target {
                retry_safe: false,
                ..Target::reading(server.ok_or_else(|| Error::MethodNotFound(other.into()))?, None)
            })
        }
    }
}

fn tool(view: &View, name: &str) -> Result<Target, Error> {
    let (server, item) = match (view.find(ListKind::Tools, name), &view.sole) {
        (Some(entry), _) => (&entry.server, Some(&entry.item)),
        (None, Some(server)) if server.serves(name) => (server, None),
        (None, _) => return Err(Error::InvalidParams(format!("Unknown tool: {name}"))),
    };
    let retry_safe =
        item.map_or_else(|| server.is_retry_safe(name, &Object::default()), |item| item.retry_safe);
    let subject = Some(item.map_or(name, |item| &item.key).to_owned());
    Ok(Target {
        server: server.clone(),
        subject,
        item: item.cloned(),
        is_tool: true,
        retry_safe,
        params: None,
    })
}

fn prompt(view: &View, name: &str) -> Result<Target, Error> {
    match (view.find(ListKind::Prompts, name), &view.sole) {
        (Some(entry), _) => Ok(Target::reading(&entry.server, Some(entry.item.key.clone()))),
        (None, Some(server)) => Ok(Target::reading(server, Some(name.into()))),
        (None, None) => Err(Error::InvalidParams(format!("Unknown prompt: {name}"))),
    }
}
