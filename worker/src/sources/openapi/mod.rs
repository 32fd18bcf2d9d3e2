//! An HTTP API as a source: each operation of its description is a tool.
//!
//! The description is walked as plain JSON, which serves Swagger 2.0 and OpenAPI 3.0 and 3.1 alike, and
//! lets one odd operation cost only itself.

mod arguments;
mod body;
mod document;
mod location;
mod operation;
mod request;
mod schema;
mod style;

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use mcpq_bus::Handle;
use mcpq_config::{Description, OpenApi, Server};
use mcpq_protocol::{Era, Error, Json, Listing, Object, Outcome, UriTemplate, distinct_name, method};
use serde_json::json;

use self::document::Document;
use self::operation::Operation;
use super::api::{ApiClient, ApiRequest, refusal};
use super::instance::{CallTrace, Instance, no_completions, own_listing};
use crate::outbound::{ErrorKind, SourceError};

pub(crate) struct Api {
    server: Arc<Server>,
    client: ApiClient,
    listing: Listing,
    operations: HashMap<String, Operation>,
    /// The GET operations that are resources too, by their tools' names.
    resources: Vec<(UriTemplate, String)>,
}

impl Api {
    pub(crate) async fn load(
        server: Arc<Server>,
        settings: &OpenApi,
        client: ApiClient,
    ) -> Result<Self, SourceError> {
        let text = match &settings.description {
            Description::Text(text) => text.expose().clone(),
            Description::Url(url) => {
                // The API's credentials go to the API alone.
                let is_apis_own = settings
                    .base_url
                    .as_ref()
                    .is_some_and(|base| base.expose().origin() == url.expose().origin());
                let fetched = client
                    .send(ApiRequest::new(Method::GET, url.expose().to_string()), is_apis_own.then_some(&[]))
                    .await?;
                let body = fetched
                    .body
                    .filter(|_| fetched.status.is_success())
                    .ok_or_else(|| format!("HTTP {}, or larger than max_result", fetched.status));
                body.and_then(|body| Description::decode(body.into()))
                    .map_err(|cause| {
                        SourceError::new(
                            ErrorKind::Refused,
                            format!("the description cannot be fetched: {cause}"),
                        )
                    })?
                    .into()
            }
        };
        let settings = settings.clone();
        let read = move || Self::read(server, client, &Document::parse(&text)?, &settings);
        tokio::task::spawn_blocking(read)
            .await
            .map_err(|cause| cause.to_string())
            .flatten()
            .map_err(|cause| SourceError::new(ErrorKind::Refused, cause))
    }

    fn read(
        server: Arc<Server>,
        client: ApiClient,
        document: &Document,
        settings: &OpenApi,
    ) -> Result<Self, String> {
        let mut api = Self {
            server,
            client,
            listing: Listing::default(),
            operations: HashMap::new(),
            resources: Vec::new(),
        };
        let mut first_fault = None;
        for place in document.operations().filter(|place| place.is_selected(settings)) {
            match Operation::read(document, &place, settings) {
                Ok(operation) => api.add(operation, place.name(settings), settings.resources),
                Err(cause) => {
                    let operation = format!("{} {}", place.method, place.path);
                    tracing::warn!(server = %api.server.name, operation, cause, "an operation is left out");
                    first_fault.get_or_insert(format!("{operation}: {cause}"));
                }
            }
        }
        first_fault
            .filter(|_| api.operations.is_empty())
            .map_or(Ok(api), |fault| Err(format!("no operation can be served; {fault}")))
    }

    fn add(&mut self, mut operation: Operation, mut name: String, as_resource: bool) {
        let server = &self.server;
        if self.operations.contains_key(&name) {
            name = distinct_name(&name, &server.name, &format!("{} {}", operation.method, operation.path));
        }
        if !server.serves(&name) {
            return;
        }
        let mut definition = operation.definition.take();
        definition["name"] = json!(name);
        // Reading a resource asks for no approval, so a tool that needs one is not offered as a resource.
        let template = operation.uri_template().filter(|_| as_resource && !server.approval.matches(&name));
        if let Some(uri) = template.map(|path| format!("api://{}{path}", server.name))
            && let Ok(template) = UriTemplate::parse(&uri)
        {
            let (list, key) = if uri.contains('{') {
                (&mut self.listing.templates, "uriTemplate")
            } else {
                (&mut self.listing.resources, "uri")
            };
            list.push(Json::of(&json!({ key: uri, "name": name, "description": definition["description"] })));
            self.resources.push((template, name.clone()));
        }
        self.listing.tools.push(Json::of(&definition));
        self.operations.insert(name, operation);
    }

    async fn read_resource(
        &self,
        uri: &str,
        call: &Handle,
        trace: &CallTrace,
    ) -> Result<Outcome, SourceError> {
        let matching = self
            .resources
            .iter()
            .filter_map(|(template, name)| Some((template.specificity(), template.matches(uri)?, name)));
        let Some((_, variables, name)) = matching.max_by_key(|(specificity, ..)| *specificity) else {
            return Ok(
                Error::ResourceNotFound { uri: uri.into(), revision: call.call().caller.revision }.into()
            );
        };
        Ok(match request::build(&self.operations[name], &Object::or_empty(Some(&Json::of(&variables)))) {
            Ok(fetch) => self.client.send_for(fetch, call, trace).await?.into_contents(uri, call),
            Err(cause) => Error::InvalidParams(cause).into(),
        })
    }
}

#[async_trait]
impl Instance for Api {
    async fn call(&self, handle: &Handle, trace: &CallTrace) -> Result<Outcome, SourceError> {
        let (call, subject) = (handle.call(), handle.call().subject.as_deref().unwrap_or_default());
        let params = Object::or_empty(call.params.as_ref());
        Ok(match (&*call.method, self.operations.get(subject)) {
            (method::CALL_TOOL, Some(operation)) => {
                match request::build(operation, &params.object("arguments").unwrap_or_default()) {
                    Ok(fetch) => self.client.send_for(fetch, handle, trace).await?.into_result(),
                    Err(cause) => refusal(cause),
                }
            }
            (method::CALL_TOOL, None) => Error::UnknownTool(subject.into()).into(),
            (method::READ_RESOURCE, _) => self.read_resource(subject, handle, trace).await?,
            (method::COMPLETE, _) => Outcome::Result(no_completions()),
            (other, _) => Error::MethodNotFound(other.into()).into(),
        })
    }

    async fn listings(&self) -> Result<Vec<(Era, Listing)>, SourceError> {
        Ok(own_listing(&self.server.name, self.listing.clone()))
    }
}
