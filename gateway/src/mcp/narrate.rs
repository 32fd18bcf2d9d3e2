//! A call's events, as the JSON-RPC messages that its caller's revision expects.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, stream};
use mcpq_bus::{Event, Position, SessionId, Update};
use mcpq_protocol::{
    Abilities, Era, Error, Id, Json, Level, Object, Outcome, Revision, code, message, meta, method,
};
use serde_json::json;
use tokio::time::Instant;

use super::park::{self, Binding};
use crate::client::Client;
use crate::gateway::Core;
use crate::pipeline::{Ask, Flight, Step};

/// One message for the caller.
pub(super) struct Line {
    /// `None` for a cancelled request, which gets no response.
    pub(super) text: Option<String>,
    pub(super) place: Place,
}

pub(super) enum Place {
    /// More follows.
    At(Position),
    /// The response, with the HTTP status that it has when nothing has gone before it.
    Last { status: u16, error: Option<Box<Error>> },
    /// The response of a gateway that is going away. A caller who can resume is spared it.
    Leaving,
}

impl Line {
    pub(super) fn last(id: &Id, revision: Revision, end: Result<Outcome, Error>) -> Self {
        let line = |status, body, error| Self {
            text: Some(message::response(Some(id), body)),
            place: Place::Last { status, error },
        };
        let error = match end {
            Ok(Outcome::Result(result)) => return line(200, Ok(&result), None),
            Ok(Outcome::Error(error)) => {
                let code = Object::or_empty(Some(&error)).read("code");
                return line(status_for(code, revision).unwrap_or(200), Err(&error), None);
            }
            Ok(Outcome::Cancelled) => {
                return Self { text: None, place: Place::Last { status: 200, error: None } };
            }
            Ok(Outcome::Failed(failure)) => failure.into(),
            Err(error) => error,
        };
        if matches!(error, Error::InvalidArguments { .. }) && revision.reports_bad_arguments_as_results() {
            let result = Json::of(
                &json!({ "content": [{ "type": "text", "text": error.to_string() }], "isError": true }),
            );
            return Self::last(
                id,
                revision,
                Ok(Outcome::Result(mcpq_protocol::adapt::result(result, method::CALL_TOOL, revision))),
            );
        }
        let status = status_for(Some(error.code()), revision).unwrap_or(error.http_status());
        Self {
            text: Some(message::response(Some(id), Err(&error.to_json()))),
            place: Place::Last { status, error: Some(error.into()) },
        }
    }
}

/// The stateless era ties some codes to a status, whoever gives them.
fn status_for(code: Option<i64>, revision: Revision) -> Option<u16> {
    match code.filter(|_| revision.era() == Era::Stateless)? {
        code::METHOD_NOT_FOUND => Some(404),
        code::MISSING_CAPABILITY | code::HEADER_MISMATCH | code::UNSUPPORTED_REVISION => Some(400),
        _ => None,
    }
}

pub(super) struct Narration {
    pub(super) core: Arc<Core>,
    pub(super) flight: Flight,
    pub(super) id: Id,
    pub(super) revision: Revision,
    pub(super) session: Option<SessionId>,
    /// The session's log level, read when the first line comes: most calls have none.
    level: Option<Level>,
    /// What a retry must match, if the call can be parked.
    binding: Option<Binding>,
    /// Set for the retry of a parked call, which has a progress token of its own or none.
    pub(super) progress_token: Option<Option<Json>>,
    /// Set for `tasks/result`: the task as it was when the request came.
    pub(super) task: Option<Box<crate::tasks::Task>>,
    /// When the call becomes a task if it has not ended, and whose.
    task_due: Option<Box<(Instant, Client)>>,
}

impl Narration {
    pub(super) fn new(core: &Arc<Core>, client: &Client, ask: &Ask<'_>, flight: Flight) -> Self {
        let task_due = flight.task_after.map(|delay| Box::new((Instant::now() + delay, client.clone())));
        Self {
            binding: Binding::of(client, ask),
            task_due,
            ..Self::resumed(core, client, ask.id.clone(), flight)
        }
    }

    pub(super) fn resumed(core: &Arc<Core>, client: &Client, id: Id, flight: Flight) -> Self {
        let caller = &client.caller;
        let level = caller.logs.filter(|_| caller.session.is_none());
        Self {
            core: core.clone(),
            flight,
            id,
            revision: caller.revision,
            session: caller.session,
            level,
            binding: None,
            progress_token: None,
            task: None,
            task_due: None,
        }
    }

    /// The line for a step, if the caller is to get one.
    async fn tell(&mut self, step: Step) -> Option<Line> {
        match step {
            Step::End(Ok(Outcome::Result(result))) if let Some(task) = &self.task => Some(Line::last(
                &self.id,
                self.revision,
                Ok(Outcome::Result(super::tasks::related(Some(&result), &task.id))),
            )),
            Step::End(Ok(Outcome::Cancelled)) if self.task.is_some() => {
                Some(Line::last(&self.id, self.revision, Err(super::tasks::cancelled())))
            }
            // A withdrawn call leaves its queue before its log has an end, and may never get one.
            Step::End(Ok(Outcome::Failed(_)))
                if let Some(task) = &self.task
                    && Box::pin(task.is_cancelled(&self.core)).await =>
            {
                Some(Line::last(&self.id, self.revision, Err(super::tasks::cancelled())))
            }
            Step::End(end) => Some(Line::last(&self.id, self.revision, end)),
            Step::Leaving => Some(Line {
                place: Place::Leaving,
                ..Line::last(&self.id, self.revision, Ok(Flight::left().into()))
            }),
            Step::Event(update) => Box::pin(self.tell_event(update)).await,
        }
    }

    async fn tell_event(&mut self, Update { position, event }: Update) -> Option<Line> {
        let text = match event {
            Event::Progress(mut params) => {
                if let Some(token) = &self.progress_token {
                    let mut object = params.object()?;
                    object.put(meta::PROGRESS_TOKEN, token.clone()?);
                    params = object.to_json();
                }
                message::notification(method::PROGRESS, Some(&params))
            }
            Event::Log { level, params } if level >= self.level().await? => {
                message::notification(method::LOG, Some(&params))
            }
            Event::Question(question) if self.revision.era() == Era::Stateless => {
                // A retry may declare less than the request that started the call did.
                let needed = Abilities::needed_for(&question.method, question.params.as_ref())
                    .unwrap_or(Abilities::NONE);
                let (flight, binding) = (self.flight.take(), self.binding.take());
                let end = match binding.filter(|binding| binding.abilities.covers(needed)) {
                    Some(binding) => park::park(&self.core, flight, &binding, position, question).await,
                    None => Err(Error::MissingCapability(needed)),
                };
                return Some(Line::last(&self.id, self.revision, end));
            }
            Event::Question(mut question) => {
                if let Some(task) = &self.task {
                    // One that was answered before this request is not asked again.
                    (position > task.position || task.questions.contains(&question)).then_some(())?;
                    question.params = Some(super::tasks::related(question.params.as_ref(), &task.id));
                }
                message::request(
                    &Id::string(&question.id.to_string()),
                    &question.method,
                    question.params.as_ref(),
                )
            }
            // The stateless era has no request of the server's to withdraw.
            Event::Notification(it)
                if self.revision.era() == Era::Handshake || it.method != method::CANCELLED =>
            {
                message::notification(&it.method, it.params.as_ref())
            }
            Event::Log { .. }
            | Event::Notification(_)
            | Event::Answered(_)
            | Event::Detached
            | Event::Outcome(_) => return None,
        };
        Some(Line { text: Some(text), place: Place::At(position) })
    }

    async fn level(&mut self) -> Option<Level> {
        if let (None, Some(session)) = (self.level, self.session) {
            self.level = Some(self.core.bus.session(session).await.ok()??.level.unwrap_or(Level::Debug));
        }
        self.level
    }

    /// The next line, or `None` if there is none by `until`. Not cancel-safe.
    pub(super) async fn next_before(&mut self, until: Instant) -> Option<Line> {
        loop {
            let due = self.task_due.as_ref().map(|due| due.0).filter(|due| *due <= until);
            let line = match self.flight.next_before(due.unwrap_or(until)).await {
                None if due.is_none() => return None,
                None
                | Some(
                    Step::Leaving | Step::Event(Update { event: Event::Question(_) | Event::Detached, .. }),
                ) if self.task_due.is_some() => Box::pin(self.become_task()).await,
                step => self.tell(step?).await,
            };
            if line.is_some() {
                return line;
            }
        }
    }

    async fn become_task(&mut self) -> Option<Line> {
        let (_, owner) = *self.task_due.take()?;
        Some(Line::last(
            &self.id,
            self.revision,
            super::tasks::start(&self.core, &owner, self.flight.take()).await,
        ))
    }

    /// The next line. Not cancel-safe.
    pub(super) async fn next(&mut self) -> Line {
        loop {
            if let Some(line) = self.next_before(Instant::now() + Duration::from_secs(3600)).await {
                return line;
            }
        }
    }

    /// The response alone.
    pub(super) async fn response(&mut self) -> Line {
        loop {
            let line = self.next().await;
            if !matches!(line.place, Place::At(_)) {
                return line;
            }
        }
    }

    /// Every line that is left.
    pub(super) fn lines(self) -> impl Stream<Item = Line> + Send {
        stream::unfold(Some(self), async |narration| {
            let mut narration = narration?;
            let line = narration.next().await;
            let more = matches!(line.place, Place::At(_));
            Some((line, more.then_some(narration)))
        })
    }
}
