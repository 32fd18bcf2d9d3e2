//! What a handler can do for its caller while it runs.

use mcpq_bus::Handle;
use mcpq_protocol::{Abilities, Json, Level, Object, meta, method};
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::schema::schema_of;
use crate::sources::output::ToolError;

/// One running call, as its handler sees it: who is calling, and ways to report to them or ask them.
///
/// A clone stands for the same call, and can be moved to another task or thread.
#[derive(Clone)]
pub struct Context {
    handle: Handle,
    progress_token: Option<Json>,
}

impl Context {
    pub(super) fn new(handle: Handle, progress_token: Option<Json>) -> Self {
        Self { handle, progress_token }
    }

    /// The name of the caller's key, or the subject of their token. `None` if they have not signed in.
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
        if let Some(total) = total {
            params.set("total", &total);
        }
        if let Some(message) = message {
            params.set("message", message);
        }
        self.handle.progress(params.to_json());
    }

    /// Sends the caller a log line, if they want those of its level.
    pub fn log(&self, level: Level, message: &str) {
        self.handle.log(level, Json::of(&json!({ "level": level, "data": message })));
    }

    /// Asks the user to fill in a form made from `T`, whose fields must be strings, numbers, booleans or
    /// plain enums. Gives `None` if they decline or dismiss it.
    ///
    /// # Errors
    /// As for [`ask`](Self::ask), and if the answer is no valid `T`.
    pub async fn elicit<T: DeserializeOwned + JsonSchema>(
        &self,
        message: &str,
    ) -> Result<Option<T>, ToolError> {
        let params = json!({ "message": message, "requestedSchema": schema_of::<T>() });
        let mut answer = self.ask(method::ELICIT, params).await?;
        if answer["action"] != "accept" {
            return Ok(None);
        }
        let content: T = serde_json::from_value(answer["content"].take())?;
        Ok(Some(content))
    }

    /// Sends the caller one of `sampling/createMessage`, `elicitation/create` and `roots/list`, and waits for
    /// its result. Dropping the future withdraws the question.
    ///
    /// # Errors
    /// If `method` is any other, if the client has not declared the capability for it, or if it answers with
    /// an error.
    pub async fn ask(&self, method: &str, params: Value) -> Result<Value, ToolError> {
        let params = Json::of(&params);
        let abilities = self.handle.call().caller.abilities;
        if !Abilities::needed_for(method, Some(&params)).is_some_and(|needed| abilities.covers(needed)) {
            return Err(format!("the client does not support {method}").into());
        }
        match self.handle.ask(method.into(), Some(params)).await {
            Ok(answer) => Ok(serde_json::from_str(answer.as_str())?),
            Err(error) => Err(Object::or_empty(Some(&error)).string("message").unwrap_or_default().into()),
        }
    }
}
