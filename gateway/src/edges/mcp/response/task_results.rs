//! How a task appears in MCP's results, in the extension of the stateless era and in 2025-11-25.

use std::time::Duration;

use mcpq_bus::{Bus, Event, Notice, SessionId, Update};
use mcpq_protocol::{Era, Error, Json, Notification, Object, Outcome, meta, method};
use serde_json::json;
use tokio::time::Instant;

use crate::edges::tasks::{Started, Task};
use crate::pipeline::{CallStep, InFlightCall};
use crate::request::Client;

/// Every process reads each notice, so a task that reports more often has the rest dropped.
const MAX_PROGRESS_PER_SECOND: u32 = 100;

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
    match client.caller.session {
        Some(session) if wants_progress => {
            tokio::spawn(pass_on_progress(bus.clone(), session, task.id.clone(), call));
        }
        _ => call.leave_running(),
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

/// Sends a task's progress to its session's stream, on whichever gateway that is.
async fn pass_on_progress(bus: Bus, session: SessionId, task: String, mut call: InFlightCall) {
    let mut second_began = Instant::now();
    let mut sent = 0;
    loop {
        let params = match call.next_before(Instant::now() + Duration::from_secs(3600)).await {
            Some(CallStep::Event(Update { event: Event::Progress(params), .. })) => params,
            Some(CallStep::Event(_)) | None => continue,
            Some(CallStep::End(_) | CallStep::Leaving) => return,
        };
        if second_began.elapsed() >= Duration::from_secs(1) {
            (second_began, sent) = (Instant::now(), 0);
        }
        if sent < MAX_PROGRESS_PER_SECOND {
            sent += 1;
            let params = Some(mark_as_related(Some(&params), &task));
            let notification = Notification { method: method::PROGRESS.into(), params };
            // The task's status has its latest progress too.
            let _ = bus.announce(Notice::ForSession { session, notification }).await;
        }
    }
}

/// What `tasks/result` gives for a task that has ended.
pub(crate) fn result(outcome: Outcome, task: &str) -> Result<Outcome, Error> {
    match outcome {
        Outcome::Result(result) => Ok(Outcome::Result(mark_as_related(Some(&result), task))),
        Outcome::Cancelled => Err(Error::InvalidParams("the task was cancelled".into())),
        failed => Ok(failed),
    }
}

/// Marks a result, or the parameters of a question or notification, as a task's.
pub(super) fn mark_as_related(json: Option<&Json>, task: &str) -> Json {
    let mut object = Object::or_empty(json);
    let mut tags = object.nested(meta::KEY).unwrap_or_default();
    tags.set(meta::RELATED_TASK, &json!({ "taskId": task }));
    object.put(meta::KEY, tags.to_json());
    object.to_json()
}
