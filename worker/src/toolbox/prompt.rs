//! A prompt with typed arguments.

use mcpq_protocol::{Error, Json};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::tool::{Handler, schema_of, typed};
use super::{Context, ToolError};

pub struct Prompt {
    pub(super) name: String,
    definition: Value,
    handler: Handler<String>,
}

impl Prompt {
    /// The arguments are the fields of `A`, which are strings. The handler writes the user's message.
    pub fn new<A, F>(
        name: &str,
        description: &str,
        handler: impl Fn(A, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        A: DeserializeOwned + JsonSchema,
        F: Future<Output = Result<String, ToolError>> + Send + 'static,
    {
        let schema = schema_of::<A>();
        let arguments = schema["properties"].as_object().into_iter().flatten().map(|(name, property)| {
            let required = schema["required"].as_array().is_some_and(|required| required.iter().any(|it| it == name));
            json!({ "name": name, "description": property["description"].as_str().unwrap_or_default(), "required": required })
        });
        let definition =
            json!({ "name": name, "description": description, "arguments": arguments.collect::<Vec<_>>() });
        Self { name: name.into(), definition, handler: typed(handler) }
    }

    pub(super) fn definition(&self) -> Json {
        Json::of(&self.definition)
    }

    pub(super) async fn get(&self, arguments: &str, context: Context) -> Result<Json, Error> {
        let text = (self.handler)(arguments, context).await.map_err(|error| Error::InvalidParams(error.0))?;
        Ok(Json::of(
            &json!({ "messages": [{ "role": "user", "content": { "type": "text", "text": text } }] }),
        ))
    }
}
