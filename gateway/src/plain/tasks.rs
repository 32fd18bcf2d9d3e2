//! Tasks over plain HTTP: submit, poll, cancel and watch.

use axum::response::Response;
use futures_util::stream;
use http::StatusCode;
use mcpq_protocol::{Error, sse};

use super::{Plain, Problem, ok, params, result_of};
use crate::http::reply;
use crate::hub::Tap;
use crate::pipeline::Channel;
use crate::tasks::{POLL_INTERVAL, Task};

impl Plain<'_> {
    /// `POST /tools/{name}/tasks`
    pub(super) async fn submit_task(&self) -> Result<Response, Problem> {
        let flight =
            self.dispatch(params(&self.segment(1), self.object()?.json("arguments")), Channel::Task).await?;
        match Task::create(self.core, self.client, flight).await {
            Ok(task) => Ok(reply::json(StatusCode::ACCEPTED, task.detailed().to_json().as_str().into())),
            Err(end) => result_of(end).map(|result| ok(&result)),
        }
    }

    /// `GET` and `DELETE /tasks/{id}`
    pub(super) async fn task(&self, cancel: bool) -> Result<Response, Problem> {
        let mut task = self.load_task(0).await?;
        if cancel {
            task.cancel(self.core).await?;
        }
        Ok(ok(&task.detailed()))
    }

    /// `GET /tasks/{id}/events`: the task as it is now, and again whenever it changes, until it ends.
    pub(super) async fn watch_task(&self) -> Result<Response, Problem> {
        let (task, tap) = (self.load_task(1).await?, Tap::open(self.core, None).map_err(Error::from)?);
        let frames =
            stream::unfold((self.core.clone(), task, tap, None), |(core, mut task, tap, shown)| async move {
                while shown == Some((task.position, task.status())) {
                    task.outcome.is_none().then_some(())?;
                    core.phases.closing.run_until_cancelled(tokio::time::sleep(POLL_INTERVAL / 5)).await?;
                    task.refresh(&core).await.ok()?;
                }
                let shown = Some((task.position, task.status()));
                Some((sse::message(None, task.detailed().to_json().as_str()), (core, task, tap, shown)))
            });
        Ok(reply::stream(frames, self.core.settings.load().gateway.keep_alive))
    }

    async fn load_task(&self, from_end: usize) -> Result<Task, Problem> {
        Task::load(self.core, self.client, &self.segment(from_end)).await.map_err(|error| match error {
            Error::InvalidParams(message) => self.refuse(Error::NotFound(message)),
            other => other.into(),
        })
    }
}
