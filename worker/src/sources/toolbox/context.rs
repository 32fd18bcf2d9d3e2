//! What a handler can do for its caller while it runs.

use mcpq_bus::Handle;
use mcpq_protocol::{Abilities, Json, Level, Object, meta, method};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::schema::schema_of;
use crate::sources::output::ToolError;

/// One running call.
#[derive(Clone)]
pub struct Context {
    handle: Handle,
    progress_token: Option<Json>,
}

impl Context {
    pub(super) fn new(handle: Handle, progress_token: Option<Json>) -> Self {
        Self { handle, progress_token }
    }

    /// The name of the caller's key, or the subject of their token.
    pub fn principal(&self) -> Option<&str> {
        self.handle.call().caller.principal.as_deref()
    }

    /// Whether the caller has given up. For work on other threads, which dropping the handler does not stop.
    pub fn is_cancelled(&self) -> bool {
        self.handle.is_cancelled()
    }

    /// Reports progress, if the caller asked for it. `done` must grow from one report to the next.
    pub fn progress(&self, done: u64, total: Option<u64>, message: Option<&str>) {
        let Some(token) = &self.progress_token else { return };
        let mut params = Object::default();
        params.put(meta::PROGRESS_TOKEN, token.clone());
        params.set("progress", &done);
        total.inspect(|total| params.set("total", total));
        message.inspect(|message| params.set("message", message));
        self.handle.progress(params.to_json());
    }

    /// Sends the caller a log line, if they want those of its level.
    pub fn log(&self, level: Level, message: &str) {
        self.handle.log(level, Json::of(&json!({ "level": level, "data": message })));
    }

    /// Asks the user to fill in a form made from `T`, whose fields must be flat. `None` if they decline.
    pub async fn elicit<T: DeserializeOwned + JsonSchema>(
        &self,
        message: &str,
    ) -> Result<Option<T>, ToolError> {
        let mut answer = self
            .ask(method::ELICIT, json!({ "message": message, "requestedSchema": schema_of::<T>() }))
            .await?;
        Ok((answer["action"] == "accept")
            .then(|| serde_json::from_value(answer["content"].take()))
            .transpose()?)
    }

    /// Sends the caller any of `sampling/createMessage`, `elicitation/create` and `roots/list`.
    pub async fn ask(&self, method: &str, params: Value) -> Result<Value, ToolError> {
        let (params, abilities) = (Json::of(&params), self.handle.call().caller.abilities);
        if !Abilities::needed_for(method, Some(&params)).is_some_and(|needed| abilities.covers(needed)) {
            return Err(format!("the client does not support {method}").into());
        }
        match self.handle.ask(method.into(), Some(params)).await {
            Ok(answer) => Ok(serde_json::from_str(answer.as_str())?),
            Err(error) => Err(Object::or_empty(Some(&error)).string("message").unwrap_or_default().into()),
        }
    }
}
