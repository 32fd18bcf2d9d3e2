//! Tools, prompts and resources that are written out in the configuration.
//!
//! An argument stays data: it cannot change a host, climb a path, add a header or become an option.

mod arguments;
mod command;
mod files;
mod http;

use std::sync::Arc;

use async_trait::async_trait;
use mcpq_bus::Handle;
use mcpq_config::declared::{self, Action};
use mcpq_protocol::{Era, Error, Json, Listing, Object, Outcome, ServerName, method};
use serde_json::{Value, json};

use self::arguments::Arguments;
use super::api::{ApiClient, refusal};
use super::instance::{CallTrace, Instance, no_completions, own_listing};
use crate::outbound::{ErrorKind, SourceError};
use crate::sources::prompt;

pub(crate) struct Declared {
    name: ServerName,
    settings: Arc<declared::Declared>,
    client: ApiClient,
    max_result: usize,
}

impl Declared {
    pub(crate) fn new(
        name: ServerName,
        settings: &declared::Declared,
        client: ApiClient,
        max_result: usize,
    ) -> Self {
        Self { name, settings: Arc::new(settings.clone()), client, max_result }
    }

    async fn act(
        &self,
        action: &Action,
        arguments: &Arguments<'_>,
        call: &Handle,
        trace: &CallTrace,
    ) -> Result<Outcome, SourceError> {
        match action {
            Action::Command(command) => command::run(command, arguments, self.max_result).await,
            Action::Http(http) => match http::request(http, arguments) {
                Ok(request) => Ok(self.client.send_for(request, call, trace).await?.into_result()),
                Err(cause) => Ok(refusal(cause)),
            },
        }
    }

    fn prompt(&self, name: &str, given: Object<'_>) -> Result<Json, Error> {
        let declared = self
            .settings
            .prompts
            .get(name)
            .ok_or_else(|| Error::InvalidParams(format!("Unknown prompt: {name}")))?;
        let arguments = Arguments { given, schema: &declared.schema };
        let mut required =
            declared.schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
        if let Some(missing) = required.find(|name| arguments.json(name).is_none()) {
            return Err(Error::InvalidParams(format!(
                "Invalid arguments for prompt {name}: {missing} is required"
            )));
        }
        Ok(prompt::result(
            &declared
                .template
                .fill(|name| Some(arguments.text(name).unwrap_or_default()))
                .unwrap_or_default(),
        ))
    }
}

#[async_trait]
impl Instance for Declared {
    async fn call(&self, handle: &Handle, trace: &CallTrace) -> Result<Outcome, SourceError> {
        let call = handle.call();
        let (params, subject) =
            (Object::or_empty(call.params.as_ref()), call.subject.as_deref().unwrap_or_default());
        let given = params.object("arguments").unwrap_or_default();
        let done = match &*call.method {
            method::CALL_TOOL => match self.settings.tools.get(subject) {
                Some(tool) => {
                    return self
                        .act(&tool.action, &Arguments { given, schema: &tool.schema }, handle, trace)
                        .await;
                }
                None => Err(Error::UnknownTool(subject.into())),
            },
            method::GET_PROMPT => self.prompt(subject, given),
            method::READ_RESOURCE => {
                let (settings, uri, limit, revision) =
                    (self.settings.clone(), subject.to_owned(), self.max_result, call.caller.revision);
                let read = move || {
                    files::read(&settings, &uri, limit)
                        .unwrap_or(Err(Error::ResourceNotFound { uri, revision }))
                };
                tokio::task::spawn_blocking(read)
                    .await
                    .map_err(|cause| SourceError::new(ErrorKind::Sent, cause))?
            }
            method::COMPLETE => Ok(no_completions()),
            other => match self.settings.notifications.get(other) {
                Some(action) => {
                    return self
                        .act(
                            action,
                            &Arguments { given: params.clone(), schema: &Value::Null },
                            handle,
                            trace,
                        )
                        .await;
                }
                None => Err(Error::MethodNotFound(other.into())),
            },
        };
        Ok(done.map_or_else(Outcome::from, Outcome::Result))
    }

    async fn listings(&self) -> Result<Vec<(Era, Listing)>, SourceError> {
        let tool = |(name, it): (&String, &declared::Tool)| {
            Json::of(
                &json!({ "name": name, "description": it.description, "inputSchema": it.schema, "annotations": it.annotations }),
            )
        };
        let settings = self.settings.clone();
        let files = tokio::task::spawn_blocking(move || files::list(&settings))
            .await
            .map_err(|cause| SourceError::new(ErrorKind::Sent, cause))?;
        let prompts = self
            .settings
            .prompts
            .iter()
            .map(|(name, it)| prompt::definition(name, &it.description, &it.schema))
            .collect();
        Ok(own_listing(
            &self.name,
            Listing { tools: self.settings.tools.iter().map(tool).collect(), prompts, ..files },
        ))
    }
}
