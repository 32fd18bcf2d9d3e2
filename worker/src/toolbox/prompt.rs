//! A prompt with typed arguments.

use mcpq_protocol::{Error, Json};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::tool::{Handler, schema_of, typed};
use super::{Context, ToolError};

pub struct Prompt {
    pub(super) name: String,
    definition: Json,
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
        Self {
            name: name.into(),
            definition: definition(name, description, &schema_of::<A>()),
            handler: typed(handler),
        }
    }

    pub(super) fn definition(&self) -> Json {
        self.definition.clone()
    }

    pub(super) async fn get(&self, arguments: &str, context: Context) -> Result<Json, Error> {
        (self.handler)(arguments, context)
            .await
            .map(|text| result(&text))
            .map_err(|error| Error::InvalidParams(error.0))
    }
}

/// A prompt's definition, whose arguments are the properties of `schema`.
pub(crate) fn definition(name: &str, description: &str, schema: &Value) -> Json {
    let arguments = schema["properties"].as_object().into_iter().flatten().map(|(name, property)| {
        let required = schema["required"].as_array().is_some_and(|required| required.iter().any(|it| it == name));
        json!({ "name": name, "description": property["description"].as_str().unwrap_or_default(), "required": required })
    });
    Json::of(&json!({ "name": name, "description": description, "arguments": arguments.collect::<Vec<_>>() }))
}

/// One message from the user.
pub(crate) fn result(text: &str) -> Json {
    Json::of(&json!({ "messages": [{ "role": "user", "content": { "type": "text", "text": text } }] }))
}
