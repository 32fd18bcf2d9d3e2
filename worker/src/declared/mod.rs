//! Tools, prompts and resources that are written out in the configuration.
//!
//! An argument stays data: it cannot change a host, climb a path, add a header or become an option.

mod command;
mod files;
mod http;

use std::sync::Arc;

use async_trait::async_trait;
use mcpq_bus::Handle;
use mcpq_config::declared::{self, Action};
use mcpq_protocol::{Era, Error, Json, Listing, Object, Outcome, method};
use serde_json::{Value, json};

use crate::fetch::{refusal, text_of};
use crate::http::HttpClient;
use crate::instance::{Broken, Instance, Recipe, Stage, Trace, no_completions, own_listing};
use crate::toolbox::prompt;

pub(crate) struct Declared {
    recipe: Arc<Recipe>,
    settings: Arc<declared::Declared>,
    client: HttpClient,
}

/// A call's arguments, with the defaults of their schema behind them.
struct Arguments<'a> {
    given: Object<'a>,
    schema: &'a Value,
}

impl Arguments<'_> {
    fn json(&self, name: &str) -> Option<Json> {
        let default = || self.schema["properties"][name].get("default").map(Json::of);
        self.given.json(name).filter(|value| value.as_str() != "null").or_else(default)
    }

    fn text(&self, name: &str) -> Option<String> {
        self.json(name).as_ref().map(text_of)
    }

    /// What a template stands for: one text, or for a lone placeholder each item of a list, or nothing
    /// if an argument was left out.
    fn texts(&self, template: &mcpq_config::Template) -> Vec<String> {
        match template.sole_argument().and_then(|name| self.json(name)?.read::<Vec<Json>>()) {
            Some(items) => items.iter().map(text_of).collect(),
            None => template.fill(|name| self.text(name)).into_iter().collect(),
        }
    }
}

impl Declared {
    pub(crate) fn new(recipe: Arc<Recipe>, settings: &declared::Declared) -> Self {
        Self { recipe, settings: Arc::new(settings.clone()), client: HttpClient::new() }
    }

    async fn act(
        &self,
        action: &Action,
        arguments: &Arguments<'_>,
        call: &Handle,
        trace: &Trace,
    ) -> Result<Outcome, Broken> {
        match action {
            Action::Command(command) => command::run(command, arguments, self.recipe.max_result).await,
            Action::Http(http) => match http::request(http, arguments) {
                Ok(fetch) => Ok(fetch.send_for(call, trace, &self.client, &self.recipe).await?.into_result()),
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
    async fn call(&self, handle: &Handle, trace: &Trace) -> Result<Outcome, Broken> {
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
                    (self.settings.clone(), subject.to_owned(), self.recipe.max_result, call.caller.revision);
                let read = move || {
                    files::read(&settings, &uri, limit)
                        .unwrap_or(Err(Error::ResourceNotFound { uri, revision }))
                };
                tokio::task::spawn_blocking(read).await.map_err(|cause| Broken::new(Stage::Sent, cause))?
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

    async fn listings(&self) -> Result<Vec<(Era, Listing)>, Broken> {
        let tool = |(name, it): (&String, &declared::Tool)| {
            Json::of(
                &json!({ "name": name, "description": it.description, "inputSchema": it.schema, "annotations": it.annotations }),
            )
        };
        let settings = self.settings.clone();
        let files = tokio::task::spawn_blocking(move || files::list(&settings))
            .await
            .map_err(|cause| Broken::new(Stage::Sent, cause))?;
        let prompts = self
            .settings
            .prompts
            .iter()
            .map(|(name, it)| prompt::definition(name, &it.description, &it.schema))
            .collect();
        Ok(own_listing(
            &self.recipe.server.name,
            Listing { tools: self.settings.tools.iter().map(tool).collect(), prompts, ..files },
        ))
    }
}
