//! A tool with typed arguments.

use mcpq_protocol::Json;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::context::Context;
use super::handler::{Handler, typed};
use super::schema::schema_of;
use crate::sources::output::{Output, ToolError};

/// A function that a model can call. Its arguments are checked against its schema before it runs.
pub struct Tool {
    pub(super) name: String,
    definition: Value,
    handler: Handler<Output>,
}

impl Tool {
    /// A tool that runs `handler` for each call.
    ///
    /// The input schema is derived from `A`, whose doc comments become its descriptions. The handler gives
    /// text or an [`Output`]. An error from it becomes a result with `isError` set, as do arguments that are
    /// no valid `A`.
    pub fn new<A, O, F>(
        name: &str,
        description: &str,
        handler: impl Fn(A, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        A: DeserializeOwned + JsonSchema,
        O: Into<Output> + 'static,
        F: Future<Output = Result<O, ToolError>> + Send + 'static,
    {
        let definition = json!({ "name": name, "description": description, "inputSchema": schema_of::<A>() });
        Self { name: name.into(), definition, handler: typed(handler) }
    }

    /// Marks the tool as changing nothing (`readOnlyHint`), which also makes it safe to retry.
    #[must_use]
    pub fn read_only(self) -> Self {
        self.annotate("readOnlyHint", true)
    }

    /// Marks a second run as harmless (`idempotentHint`), which makes it safe to retry.
    #[must_use]
    pub fn idempotent(self) -> Self {
        self.annotate("idempotentHint", true)
    }

    /// Sets any of the specification's annotations, such as `title` or `destructiveHint`.
    #[must_use]
    pub fn annotate(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.definition["annotations"][key] = value.into();
        self
    }

    pub(super) fn definition(&self) -> Json {
        Json::of(&self.definition)
    }

    pub(super) async fn call(&self, arguments: &str, context: Context) -> Json {
        match (self.handler)(arguments, context).await {
            Ok(output) => output.into_result(false),
            Err(error) => Output::from(error.0).into_result(true),
        }
    }
}
