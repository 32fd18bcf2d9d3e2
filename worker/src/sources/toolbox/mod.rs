//! Tools, resources and prompts written in Rust.

mod context;
mod handler;
mod prompt;
mod resource;
mod schema;
mod tool;

use async_trait::async_trait;
use mcpq_bus::Handle;
use mcpq_config::{Server, Source};
use mcpq_protocol::{Era, Error, Json, Listing, Object, Outcome, ServerName, meta, method};

pub use self::context::Context;
use self::handler::Handler;
pub use self::prompt::Prompt;
pub use self::resource::Resource;
pub use self::tool::Tool;
use super::instance::{CallTrace, Instance, no_completions, own_listing};
use super::output::ToolError;
use crate::outbound::SourceError;

/// A server whose tools run inside the worker.
///
/// ```
/// use mcpq_worker::{Tool, Toolbox};
///
/// #[derive(serde::Deserialize, schemars::JsonSchema)]
/// struct Sum {
///     /// The numbers to add.
///     terms: Vec<f64>,
/// }
///
/// let add = Tool::new("add", "Adds numbers.", async |sum: Sum, _| Ok(sum.terms.iter().sum::<f64>().to_string()));
/// let toolbox = Toolbox::new("maths").tool(add.read_only());
/// ```
///
/// A handler is cancelled by being dropped. One that panics costs its own call and no other.
pub struct Toolbox {
    server: Server,
    tools: Vec<Tool>,
    resources: Vec<Resource>,
    prompts: Vec<Prompt>,
    handlers: Vec<(String, Handler<()>)>,
}

impl Toolbox {
    /// An empty server. At `/mcp` its tools and prompts get `name` and an underscore as their prefix.
    pub fn new(name: &str) -> Self {
        let server = Server::new(ServerName::from_label(name), Source::Rust);
        Self { server, tools: Vec::new(), resources: Vec::new(), prompts: Vec::new(), handlers: Vec::new() }
    }

    /// Changes the settings that a server in a file has, such as its prefix, timeout or concurrency.
    #[must_use]
    pub fn configure(mut self, change: impl FnOnce(&mut Server)) -> Self {
        change(&mut self.server);
        self
    }

    /// Adds a tool.
    #[must_use]
    pub fn tool(mut self, tool: Tool) -> Self {
        self.tools.push(tool);
        self
    }

    /// Adds a resource or a template.
    #[must_use]
    pub fn resource(mut self, resource: Resource) -> Self {
        self.resources.push(resource);
        self
    }

    /// Adds a prompt.
    #[must_use]
    pub fn prompt(mut self, prompt: Prompt) -> Self {
        self.prompts.push(prompt);
        self
    }

    /// Runs `handler`, as a queued call, for each client notification of this method. `A` is its parameters.
    #[must_use]
    pub fn on_notification<A, F>(
        mut self,
        method: &str,
        handler: impl Fn(A, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        A: serde::de::DeserializeOwned,
        F: Future<Output = Result<(), ToolError>> + Send + 'static,
    {
        self.server.notifications.push(method.into());
        self.handlers.push((method.into(), handler::typed(handler)));
        self
    }

    pub(crate) fn server(&self) -> Server {
        self.server.clone()
    }

    async fn run(&self, handle: &Handle) -> Result<Json, Error> {
        let call = handle.call();
        let (params, subject) =
            (Object::or_empty(call.params.as_ref()), call.subject.as_deref().unwrap_or_default());
        let context = Context::new(
            handle.clone(),
            params.object(meta::KEY).and_then(|it| it.json(meta::PROGRESS_TOKEN)),
        );
        let arguments = params.raw("arguments").map(|it| it.get()).filter(|it| *it != "null").unwrap_or("{}");
        let unknown = |kind| Error::InvalidParams(format!("Unknown {kind}: {subject}"));
        match &*call.method {
            method::CALL_TOOL => {
                let tool =
                    self.tools.iter().find(|tool| tool.name == subject).ok_or_else(|| unknown("tool"))?;
                Ok(tool.call(arguments, context).await)
            }
            method::GET_PROMPT => {
                let prompt = self
                    .prompts
                    .iter()
                    .find(|prompt| prompt.name == subject)
                    .ok_or_else(|| unknown("prompt"))?;
                prompt.get(arguments, context).await
            }
            method::READ_RESOURCE => {
                let missing =
                    || Error::ResourceNotFound { uri: subject.into(), revision: call.caller.revision };
                let read = self.resources.iter().find_map(|resource| resource.read(subject, &context));
                read.ok_or_else(missing)?.await
            }
            method::COMPLETE => Ok(no_completions()),
            other => {
                let (_, handler) = self
                    .handlers
                    .iter()
                    .find(|(method, _)| method == other)
                    .ok_or_else(|| Error::MethodNotFound(other.into()))?;
                let handled = handler(call.params.as_ref().map_or("{}", Json::as_str), context).await;
                handled.map(|()| Json::empty_object()).map_err(|error| Error::InvalidParams(error.0))
            }
        }
    }
}

#[async_trait]
impl Instance for Toolbox {
    async fn call(&self, handle: &Handle, _: &CallTrace) -> Result<Outcome, SourceError> {
        Ok(self.run(handle).await.map_or_else(Outcome::from, Outcome::Result))
    }

    async fn listings(&self) -> Result<Vec<(Era, Listing)>, SourceError> {
        let resources = |templates| {
            self.resources.iter().filter(move |it| it.is_template() == templates).map(Resource::definition)
        };
        let listing = Listing {
            tools: self.tools.iter().map(Tool::definition).collect(),
            prompts: self.prompts.iter().map(Prompt::definition).collect(),
            resources: resources(false).collect(),
            templates: resources(true).collect(),
            ..Listing::default()
        };
        Ok(own_listing(&self.server.name, listing))
    }
}
