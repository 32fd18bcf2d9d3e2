//! A prompt with typed arguments.

use mcpq_protocol::{Error, Json};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use super::context::Context;
use super::handler::{Handler, typed};
use super::schema::schema_of;
use crate::sources::output::ToolError;
use crate::sources::prompt;

/// A message that a user can pick in their client, filled in from arguments.
pub struct Prompt {
    pub(super) name: String,
    definition: Json,
    handler: Handler<String>,
}

impl Prompt {
    /// A prompt whose one message, from the user, is the text that `handler` gives.
    ///
    /// The arguments are the fields of `A`, each a `String` or, if it may be left out, an `Option<String>`.
    /// Their doc comments become their descriptions.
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
            definition: prompt::definition(name, description, &schema_of::<A>()),
            handler: typed(handler),
        }
    }

    pub(super) fn definition(&self) -> Json {
        self.definition.clone()
    }

    pub(super) async fn get(&self, arguments: &str, context: Context) -> Result<Json, Error> {
        let text = (self.handler)(arguments, context).await.map_err(ToolError::into_invalid_params)?;
        Ok(prompt::result(&text))
    }
}
