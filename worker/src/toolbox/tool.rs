//! A tool with typed arguments.

use futures_util::{FutureExt, TryFutureExt};
use mcpq_protocol::Json;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Context, Output, Pending, ToolError};

pub(super) type Handler<T> = Box<dyn Fn(&str, Context) -> Pending<T> + Send + Sync>;

pub struct Tool {
    pub(super) name: String,
    definition: Value,
    handler: Handler<Output>,
}

impl Tool {
    /// The input schema is derived from `A`, doc comments included. An error becomes an `isError` result.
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

    /// Marks the tool as changing nothing, which also makes it safe to retry.
    #[must_use]
    pub fn read_only(self) -> Self {
        self.annotate("readOnlyHint", true)
    }

    /// Marks a second run as harmless, which makes it safe to retry.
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

/// Wraps a handler in the decoding of its arguments.
pub(super) fn typed<A, O, T, F>(handler: impl Fn(A, Context) -> F + Send + Sync + 'static) -> Handler<T>
where
    A: DeserializeOwned,
    O: Into<T> + 'static,
    T: Send + 'static,
    F: Future<Output = Result<O, ToolError>> + Send + 'static,
{
    Box::new(move |arguments, context| match serde_json::from_str(arguments) {
        Ok(arguments) => handler(arguments, context).map_ok(Into::into).boxed(),
        Err(cause) => std::future::ready(Err(format!("Invalid arguments: {cause}").into())).boxed(),
    })
}

/// A self-contained schema, without the names of Rust types.
pub(super) fn schema_of<T: JsonSchema>() -> Value {
    let settings =
        SchemaSettings::draft2020_12().with(|it| (it.inline_subschemas, it.meta_schema) = (true, None));
    let mut schema = settings.into_generator().into_root_schema_for::<T>();
    schema.remove("title");
    schema.ensure_object().entry("properties").or_insert(json!({}));
    schema.to_value()
}
