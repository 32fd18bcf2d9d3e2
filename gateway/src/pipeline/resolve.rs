//! Finds the server that a request is for: by table, never by splitting a name.

use mcpq_protocol::{Error, Json, ListKind, Object, method};

use super::target::Target;
use super::{authorise, search};
use crate::request::{Client, ParsedRequest, Policy, selects};
use crate::state::catalog::{CallRules, Catalog, Snapshot, View};

pub(super) enum Resolved {
    Target(Target),
    /// A search of the catalog, which needs no server.
    Answered(Json),
}

pub(super) async fn resolve(
    catalog: &Catalog,
    client: &Client,
    request: &ParsedRequest<'_>,
) -> Result<Resolved, Error> {
    if let Ok(resolved) = find(&*catalog.current_for(client).await, client, request) {
        return Ok(resolved);
    }
    // It may be newer than this gateway's copy. Boxed, because few calls come this way.
    let fresh = Box::pin(catalog.fresh_for(client)).await?;
    match find(&fresh, client, request) {
        Err(unknown) if is_about_unknown_name(&unknown, request) => Err(catalog
            .explain_unknown(&fresh, &client.endpoint, request.subject().as_deref(), unknown)
            .await),
        found => found,
    }
}

fn is_about_unknown_name(error: &Error, request: &ParsedRequest<'_>) -> bool {
    match error {
        Error::NotFound(_) | Error::UnknownTool(_) | Error::ResourceNotFound { .. } => true,
        Error::InvalidParams(_) => request.method == method::GET_PROMPT,
        _ => false,
    }
}

fn find(snapshot: &Snapshot, client: &Client, request: &ParsedRequest<'_>) -> Result<Resolved, Error> {
    let view = snapshot.view(&client.endpoint, client.era())?;
    let resolver = Resolver { view, client };
    Ok(Resolved::Target(match request.method {
        method::CALL_TOOL if view.is_searched() => return resolver.searched(request),
        method::CALL_TOOL => resolver.tool(&request.required("name")?)?,
        method::GET_PROMPT => resolver.prompt(&request.required("name")?)?,
        method::READ_RESOURCE | method::SUBSCRIBE => resolver.resource(&request.required("uri")?)?,
        method::COMPLETE => resolver.completion(request)?,
        other => resolver.other(other)?,
    }))
}

struct Resolver<'a> {
    view: &'a View,
    client: &'a Client,
}

impl Resolver<'_> {
    /// A caller with a policy is not told what exists beyond it.
    fn unknown(&self, error: Error) -> Error {
        if self.client.policy().is_some() { authorise::forbidden() } else { error }
    }

    fn tool(&self, name: &str) -> Result<Target, Error> {
        match (self.view.find(ListKind::Tools, name), &self.view.sole) {
            (Some(entry), _) => Ok(Target::listed(ListKind::Tools, entry)),
            (None, Some(server)) if server.forwards(name, self.client.era()) => Ok(Target {
                rules: server.rules(name, &Object::default()),
                ..Target::new(server, ListKind::Tools, name)
            }),
            (None, _) => self.tool_of_app(name),
        }
    }

    fn tool_of_app(&self, name: &str) -> Result<Target, Error> {
        match self.view.find_for_app(name, self.client.policy())[..] {
            [] => Err(self.unknown(Error::UnknownTool(name.into()))),
            [entry] => Ok(Target::listed(ListKind::Tools, entry)),
            _ => Err(Error::InvalidParams(format!(
                "Several servers with apps have a tool {name}; connect to one of them, or to a toolset with only one"
            ))),
        }
    }

    fn searched(&self, request: &ParsedRequest<'_>) -> Result<Resolved, Error> {
        let name = request.required("name")?;
        let arguments = request.params.object("arguments").unwrap_or_default();
        if let Some(result) = search::answer(self.view, self.client.policy(), &name, &arguments) {
            return result.map(Resolved::Answered);
        }
        if name != search::CALL {
            return self.tool(&name).map(Resolved::Target);
        }
        let inner = search::required(&name, &arguments, "name")?;
        if self.view.is_for_apps_only(&inner, self.client.policy()) {
            return Err(search::unknown(&name, &inner));
        }
        let target = self.tool(&inner).map_err(|error| match error {
            Error::UnknownTool(_) => search::unknown(&name, &inner),
            other => other,
        })?;
        let mut params = request.params.clone();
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
        let toolset = self.view.toolset.as_ref();
        let is_selected =
            toolset.is_none_or(|toolset| selects(&toolset.selection, ListKind::Resources, [uri; 2]));
        match self.view.server_of(uri) {
            Some(server) if is_selected => Ok(Target::new(server, ListKind::Resources, uri)),
            _ => Err(Error::ResourceNotFound { uri: uri.into(), revision: self.client.caller.revision }),
        }
    }

    fn completion(&self, request: &ParsedRequest<'_>) -> Result<Target, Error> {
        let reference = request.params.object("ref").unwrap_or_default();
        match (reference.string("type").as_deref(), reference.string("name"), reference.string("uri")) {
            (Some("ref/prompt"), Some(name), _) => {
                let target = self.prompt(&name)?;
                let mut params = request.params.clone();
                let mut reference = reference.clone();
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
        let server = match self.view.sole.as_ref().or_else(handler) {
            Some(server) if !is_reserved => server,
            _ => return Err(Error::MethodNotFound(method.into())),
        };
        // A policy knows a notification's handler by the name that a tool of that name would have.
        let name = [&server.terms().prefix, method].concat();
        let is_allowed = |policy: &Policy| {
            server.notifications.matches(method) && policy.allows(ListKind::Tools, [&name; 2])
        };
        if !self.client.policy().is_none_or(is_allowed) {
            return Err(authorise::forbidden());
        }
        Ok(Target {
            server: server.clone(),
            kind: None,
            subject: None,
            entry: None,
            rules: CallRules::default(),
            params: None,
        })
    }
}
