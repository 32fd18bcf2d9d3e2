//! Tasks in MCP: the extension of the stateless era, and the form of 2025-11-25.

use std::sync::Arc;

use mcpq_bus::Position;
use mcpq_protocol::{Abilities, Era, Error, Json, Object, Outcome, Revision, method};

use super::methods::Reply;
use super::narrate::{Line, Narration};
use super::session;
use crate::client::Client;
use crate::gateway::Core;
use crate::pipeline::{Ask, Flight};
use crate::tasks::Task;

const DURATIONS_OF_2025: [&str; 2] = ["ttl", "pollInterval"];

/// Whether a call asks to be a task, as 2025-11-25 lets it.
pub(super) fn is_asked_for(client: &Client, ask: &Ask<'_>) -> bool {
    client.caller.revision == Revision::V2025_11_25
        && ask.method == method::CALL_TOOL
        && ask.params.object("task").is_some()
}

/// Answers a call with a task.
pub(super) async fn start(core: &Core, client: &Client, flight: Flight) -> Result<Outcome, Error> {
    let task = match Task::create(core, client, flight).await {
        Ok(task) => task,
        Err(end) => return end,
    };
    let mut result = Object::default();
    match client.era() {
        Era::Stateless => {
            result = task.detailed();
            result.set("resultType", "task");
        }
        Era::Handshake => result.set("task", &task.summary(DURATIONS_OF_2025)),
    }
    Ok(Outcome::Result(result.to_json()))
}

/// Any request of the `tasks/` family.
pub(super) async fn request(core: &Arc<Core>, client: &Client, ask: &Ask<'_>) -> Result<Reply, Error> {
    match (client.era(), ask.method) {
        (Era::Stateless, method::GET_TASK | method::UPDATE_TASK | method::CANCEL_TASK)
            if !client.caller.abilities.covers(Abilities::TASKS) =>
        {
            return Err(Error::MissingCapability(Abilities::TASKS));
        }
        (_, method::GET_TASK | method::CANCEL_TASK)
        | (Era::Stateless, method::UPDATE_TASK)
        | (Era::Handshake, method::TASK_RESULT) => {}
        (_, other) => return Err(Error::MethodNotFound(other.into())),
    }
    session::read(core, client).await?;
    let mut task = Task::load(core, client, &ask.required("taskId")?).await?;
    let mut result = match (client.era(), ask.method) {
        (Era::Stateless, method::GET_TASK) => task.detailed(),
        (Era::Stateless, method::UPDATE_TASK) => task
            .answer(core, &ask.params.object("inputResponses").unwrap_or_default())
            .await
            .map(|()| Object::default())?,
        (Era::Stateless, _) => task.cancel(core).await.map(|()| Object::default())?,
        (Era::Handshake, method::TASK_RESULT) => return Ok(result_of(core, client, ask, task)),
        (Era::Handshake, method::CANCEL_TASK) if task.outcome.is_some() => {
            return Err(Error::InvalidParams("the task has ended already".into()));
        }
        (Era::Handshake, method::CANCEL_TASK) => {
            task.cancel(core).await.map(|()| task.summary(DURATIONS_OF_2025))?
        }
        (Era::Handshake, _) => task.summary(DURATIONS_OF_2025),
    };
    if client.era() == Era::Stateless {
        result.set("resultType", "complete");
    }
    Ok(Reply::Now(Line::last(ask.id, client.caller.revision, Ok(Outcome::Result(result.to_json())))))
}

/// `tasks/result` waits for the end, and meanwhile carries the task's questions.
fn result_of(core: &Arc<Core>, client: &Client, ask: &Ask<'_>, task: Task) -> Reply {
    let end = match task.outcome {
        Some(Outcome::Result(result)) => Ok(Outcome::Result(related(Some(&result), &task.id))),
        Some(Outcome::Cancelled) => Err(cancelled()),
        Some(failed) => Ok(failed),
        None => {
            let from = if task.questions.is_empty() { task.position } else { Position::default() };
            let mut narration = Narration::resumed(
                core,
                client,
                ask.id.clone(),
                Flight::observe(core, task.bookmark(), from),
            );
            (narration.progress_token, narration.task) = (Some(None), Some(task.into()));
            return Reply::Later(narration);
        }
    };
    Reply::Now(Line::last(ask.id, client.caller.revision, end))
}

pub(super) fn cancelled() -> Error {
    Error::InvalidParams("the task was cancelled".into())
}

/// Marks a result or a question's parameters as a task's.
pub(super) fn related(json: Option<&Json>, task: &str) -> Json {
    let mut object = Object::or_empty(json);
    let mut tags = object.object(mcpq_protocol::meta::KEY).unwrap_or_default();
    tags.set(mcpq_protocol::meta::RELATED_TASK, &serde_json::json!({ "taskId": task }));
    let tags = tags.to_json();
    object.put(mcpq_protocol::meta::KEY, tags);
    object.to_json()
}
