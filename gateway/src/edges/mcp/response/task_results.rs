//! How a task appears in MCP's results, in the extension of the stateless era and in 2025-11-25.

use mcpq_bus::Bus;
use mcpq_protocol::{Era, Error, Json, Object, Outcome, meta};
use serde_json::json;

use crate::edges::tasks::{Started, Task};
use crate::pipeline::InFlightCall;
use crate::request::Client;

/// A task as 2025-11-25 has it. Unlike in the extension, a tool's own error makes it fail.
pub(crate) fn summary_of_2025(task: &Task) -> Object<'static> {
    let mut summary = task.summary(["ttl", "pollInterval"]);
    if task.outcome.as_ref().is_some_and(Outcome::is_tool_error) {
        summary.set("status", "failed");
        summary.set("statusMessage", "the tool gave an error, which is in the task's result");
    }
    summary
}

/// Answers a call with a task.
pub(crate) async fn start(bus: &Bus, client: &Client, call: InFlightCall) -> Result<Outcome, Error> {
    let task = match Task::start(bus, client, call).await {
        Started::Task(task) => task,
        Started::Ended(end) => return end,
    };
    let mut result = Object::default();
    match client.era() {
        Era::Stateless => {
            result = task.detailed();
            result.set("resultType", "task");
        }
        Era::Handshake => result.set("task", &summary_of_2025(&task)),
    }
    Ok(Outcome::Result(result.to_json()))
}

/// What `tasks/result` gives for a task that has ended.
pub(crate) fn result(outcome: Outcome, task: &str) -> Result<Outcome, Error> {
    match outcome {
        Outcome::Result(result) => Ok(Outcome::Result(mark_as_related(Some(&result), task))),
        Outcome::Cancelled => Err(Error::InvalidParams("the task was cancelled".into())),
        failed => Ok(failed),
    }
}

/// Marks a result or a question's parameters as a task's.
pub(super) fn mark_as_related(json: Option<&Json>, task: &str) -> Json {
    let mut object = Object::or_empty(json);
    let mut tags = object.nested(meta::KEY).unwrap_or_default();
    tags.set(meta::RELATED_TASK, &json!({ "taskId": task }));
    object.put(meta::KEY, tags.to_json());
    object.to_json()
}
