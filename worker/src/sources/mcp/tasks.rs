//! A task that the server makes of a call. The worker sees it through, so it stays on the child or
//! session that knows it, and no caller can name another's.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mcpq_bus::Handle;
use mcpq_protocol::{Abilities, Era, Failure, Json, Object, Outcome, Reason, meta, method};

use super::channel::{Request, RpcChannel};
use super::request::describe_client;
use super::rounds::answers;
use crate::outbound::{ErrorKind, SourceError};

const POLL: std::ops::Range<u64> = 50..5000;

/// The id of the task that a result stands for, if it does.
pub(super) fn id_in(outcome: &Outcome, era: Era) -> Option<String> {
    let Outcome::Result(result) = outcome else { return None };
    let result = Some(result).filter(|it| it.as_str().contains("taskId"))?.object()?;
    match era {
        Era::Stateless => {
            result.read("taskId").filter(|_| result.string("resultType").as_deref() == Some("task"))
        }
        Era::Handshake => result.object("task").filter(|_| !result.has("content"))?.read("taskId"),
    }
}

/// Cancels the task at the server unless it has ended.
struct Task {
    channel: Arc<RpcChannel>,
    id: String,
    ended: bool,
}

pub(super) async fn await_outcome(
    channel: &Arc<RpcChannel>,
    handle: &Handle,
    id: String,
) -> Result<Outcome, SourceError> {
    handle.detach();
    let mut task = Task { channel: channel.clone(), id, ended: false };
    let outcome = match channel.era() {
        Some(Era::Stateless) => task.poll(handle).await,
        // This blocks until the end, and the task's questions come as any call's do.
        _ => task.ask(method::TASK_RESULT, None, Some(handle)).await,
    };
    task.ended = matches!(outcome, Ok(Outcome::Result(_)));
    outcome.map_err(|error| SourceError::new(ErrorKind::Sent, error))
}

impl Task {
    async fn ask(
        &self,
        method: &str,
        answers: Option<Json>,
        call: Option<&Handle>,
    ) -> Result<Outcome, SourceError> {
        let (mut params, mut client) = (Object::default(), Object::default());
        params.set("taskId", &self.id);
        answers.into_iter().for_each(|answers| params.put("inputResponses", answers));
        if self.channel.era() == Some(Era::Stateless) {
            describe_client(&mut client, Abilities(Abilities::ALL.0 | Abilities::TASKS.0));
            params.set(meta::KEY, &client);
        }
        let params = params.to_json();
        self.channel
            .request(
                self.channel.next_id(),
                Request {
                    method,
                    subject: Some(&self.id),
                    params: Some(&params),
                    call,
                    ..Request::default()
                },
            )
            .await
    }

    async fn poll(&self, handle: &Handle) -> Result<Outcome, SourceError> {
        let (mut asked, mut questions) = (std::collections::HashSet::new(), FuturesUnordered::new());
        let (mut message, mut reports, mut pause) = (None, 0, POLL.start);
        loop {
            let state = match self.ask(method::GET_TASK, None, None).await? {
                Outcome::Result(state) => state,
                failed => return Ok(failed),
            };
            let state = Object::or_empty(Some(&state));
            let body = |key| state.json(key).unwrap_or_else(Json::empty_object);
            match state.string("status").as_deref() {
                Some("completed") => return Ok(Outcome::Result(body("result"))),
                Some("failed") => return Ok(Outcome::Error(body("error"))),
                Some("cancelled") => {
                    return Ok(
                        Failure::maybe_run(Reason::OutcomeUnknown, "the server cancelled its task").into()
                    );
                }
                _ => {}
            }
            for (key, request) in state
                .object("inputRequests")
                .unwrap_or_default()
                .iter()
                .filter(|(key, _)| asked.insert(key.to_string()))
            {
                let mut one = Object::default();
                one.put(key, request.into());
                let one = one.to_json();
                questions.push(async move { answers(handle, &Object::or_empty(Some(&one))).await });
            }
            if let Some(text) = state.json("statusMessage").filter(|text| message.as_ref() != Some(text)) {
                reports += 1;
                report(handle, reports, message.insert(text));
            }
            // Quickly at first, and then at the server's own pace.
            pause = (pause * 2).min(state.read("pollIntervalMs").unwrap_or(1000).clamp(POLL.start, POLL.end));
            tokio::select! {
                () = tokio::time::sleep(Duration::from_millis(pause)) => {}
                Some(answer) = questions.next() => match answer {
                    Ok(answer) => pause = self.ask(method::UPDATE_TASK, Some(answer), None).await.map(|_| POLL.start)?,
                    Err(error) => return Ok(Outcome::Error(error)),
                },
            }
        }
    }
}

/// Passes a task's status on as progress.
fn report(handle: &Handle, count: u64, message: &Json) {
    let params = Object::or_empty(handle.call().params.as_ref());
    if let Some(token) = params.object(meta::KEY).and_then(|it| it.json(meta::PROGRESS_TOKEN)) {
        handle.progress(Json::of(
            &serde_json::json!({ meta::PROGRESS_TOKEN: token, "progress": count, "message": message }),
        ));
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        if !self.ended {
            let task = Self { channel: self.channel.clone(), id: std::mem::take(&mut self.id), ended: true };
            tokio::spawn(async move {
                tokio::time::timeout(Duration::from_secs(5), task.ask(method::CANCEL_TASK, None, None)).await
            });
        }
    }
}
