//! How a task appears in MCP's results, in the extension of the stateless era and in 2025-11-25.

use mcpq_bus::Bus;
use mcpq_protocol::{Era, Error, Object, Outcome};

use super::task_progress::TaskProgress;
use crate::edges::tasks::{Started, Task, mark_as_related};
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

/// Answers a call with a task. `wants_progress` is for 2025-11-25, where a progress token lasts as long as its task.
pub(crate) async fn start(
    bus: &Bus,
    client: &Client,
    mut call: InFlightCall,
    wants_progress: bool,
) -> Result<Outcome, Error> {
    let task = match Task::start(bus, client, &mut call, wants_progress).await {
        Started::Task(task) => task,
        Started::Ended(end) => return end,
    };
    match TaskProgress::of(bus, &task) {
        Some(progress) => {
            tokio::spawn(progress.pass_to_stream(call));
        }
        None => call.leave_running(),
    }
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
