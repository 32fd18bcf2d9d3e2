//! A resource, or a template for many.

use std::collections::BTreeMap;

use mcpq_protocol::{Error, Json, UriTemplate};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::json;

use super::context::Context;
use super::handler::{Handler, typed};
use crate::sources::output::{Output, ToolError};

/// Content that a client can read by its URI: one fixed resource, or all that match a template.
pub struct Resource {
    uri: String,
    name: String,
    description: String,
    template: Option<UriTemplate>,
    handler: Handler<Output>,
}

impl Resource {
    /// A resource at a fixed URI. The handler runs for every read, and gives text or an [`Output`].
    pub fn new<O, F>(
        uri: &str,
        name: &str,
        description: &str,
        handler: impl Fn(Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        O: Into<Output> + 'static,
        F: Future<Output = Result<O, ToolError>> + Send + 'static,
    {
        let handler = typed(move |_: IgnoredAny, context| handler(context));
        Self { uri: uri.into(), name: name.into(), description: description.into(), template: None, handler }
    }

    /// The resources whose URIs match an RFC 6570 template, such as `notes://note/{title}`.
    ///
    /// The template's variables reach the handler as the fields of `A`, which must be strings.
    ///
    /// # Panics
    /// If `template` is malformed.
    pub fn template<A, O, F>(
        template: &str,
        name: &str,
        description: &str,
        handler: impl Fn(A, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        A: DeserializeOwned,
        O: Into<Output> + 'static,
        F: Future<Output = Result<O, ToolError>> + Send + 'static,
    {
        let parsed = Some(UriTemplate::parse(template).expect("the URI template is well formed"));
        Self {
            uri: template.into(),
            name: name.into(),
            description: description.into(),
            template: parsed,
            handler: typed(handler),
        }
    }

    pub(super) fn is_template(&self) -> bool {
        self.template.is_some()
    }

    pub(super) fn definition(&self) -> Json {
        let key = if self.is_template() { "uriTemplate" } else { "uri" };
        Json::of(&json!({ key: self.uri, "name": self.name, "description": self.description }))
    }

    /// `None` if `uri` is not this resource.
    pub(super) fn read(
        &self,
        uri: &str,
        context: &Context,
    ) -> Option<impl Future<Output = Result<Json, Error>>> {
        let variables = match &self.template {
            Some(template) => template.matches(uri)?,
            None if uri == self.uri => BTreeMap::new(),
            None => return None,
        };
        let reading = (self.handler)(Json::of(&variables).as_str(), context.clone());
        Some(async move {
            match reading.await {
                Ok(output) => Ok(output.into_contents(uri, None)),
                Err(error) => Err(error.into_invalid_params()),
            }
        })
    }
}
