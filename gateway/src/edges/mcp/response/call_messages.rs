//! A call's events, as the JSON-RPC messages that its caller's revision expects.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, stream};
use mcpq_bus::{Bus, Event, Position, Question, SessionId, Update};
use mcpq_protocol::{
    Abilities, Era, Error, Failure, Id, Json, Level, Notification, Outcome, Reason, Revision, adapt, code,
    message, meta, method,
};
use tokio::time::Instant;

use super::outgoing::{Outgoing, OutgoingKind};
use super::parking::{self, RequestIdentity};
use super::task_progress::TaskProgress;
use super::task_results;
use crate::edges::tasks::{Task, mark_as_related};
use crate::pipeline::{CallStep, InFlightCall};
use crate::request::{Client, ParsedRequest, Principal};

pub(crate) struct CallMessages {
    bus: Bus,
    pub(crate) call: InFlightCall,
    pub(crate) id: Id,
    pub(crate) revision: Revision,
    pub(crate) session: Option<SessionId>,
    pub(crate) progress_token: ProgressToken,
    /// The session's log level, read when the first line comes: most calls have none.
    level: Option<Level>,
    /// Nothing more is streamed once this caller's credential has ended.
    principal: Option<Arc<Principal>>,
    /// Whether the caller has been sent anything, or has come to read a call that is under way.
    is_streaming: bool,
    /// What a retry must match, if the call can be parked.
    parkable: Option<RequestIdentity>,
    /// Set for `tasks/result`: the task as it was when the request came.
    task: Option<Box<Task>>,
    /// Set for `tasks/result`, if it may carry the task's progress.
    task_progress: Option<Box<TaskProgress>>,
    /// A merged endpoint declares completions, also for those of its servers that have none.
    is_merged_completion: bool,
    /// When the call becomes a task if it has not ended, and whose.
    task_due: Option<Box<(Instant, Client)>>,
}

/// The token that progress goes out under. A request that takes up another's call has its own, or none.
pub(crate) enum ProgressToken {
    Original,
    Replaced(Json),
    Absent,
}

impl ProgressToken {
    pub(crate) fn of(request: &ParsedRequest<'_>) -> Self {
        request.meta.json(meta::PROGRESS_TOKEN).map_or(Self::Absent, Self::Replaced)
    }
}

impl CallMessages {
    pub(crate) fn new(bus: &Bus, client: &Client, request: &ParsedRequest<'_>, call: InFlightCall) -> Self {
        let task_due = call.task_after.map(|delay| Box::new((Instant::now() + delay, client.clone())));
        let parkable = RequestIdentity::if_parkable(client, request);
        let is_merged_completion = request.method == method::COMPLETE && client.endpoint.server().is_none();
        Self {
            is_streaming: false,
            progress_token: if call.has_joined() {
                ProgressToken::of(request)
            } else {
                ProgressToken::Original
            },
            parkable,
            task_due,
            is_merged_completion,
            ..Self::resumed(bus, client, request.id.clone(), call)
        }
    }

    /// For a call that can become neither parked nor a task.
    pub(crate) fn resumed(bus: &Bus, client: &Client, id: Id, call: InFlightCall) -> Self {
        let caller = &client.caller;
        Self {
            bus: bus.clone(),
            call,
            id,
            revision: caller.revision,
            session: caller.session,
            progress_token: ProgressToken::Original,
            level: if caller.session.is_some() { None } else { caller.logs },
            principal: client.principal.clone(),
            is_streaming: true,
            parkable: None,
            task: None,
            task_progress: None,
            task_due: None,
            is_merged_completion: false,
        }
    }

    /// For `tasks/result`.
    pub(crate) fn of_task(bus: &Bus, client: &Client, id: Id, call: InFlightCall, task: Task) -> Self {
        let task_progress =
            TaskProgress::of(bus, &task).filter(|_| task.session() == client.caller.session).map(Box::new);
        Self { task: Some(task.into()), task_progress, ..Self::resumed(bus, client, id, call) }
    }

    /// The next message, or `None` if there is none by `until`. Not cancel-safe.
    pub(crate) async fn next_before(&mut self, until: Instant) -> Option<Outgoing> {
        loop {
            let task_due = self.task_due.as_ref().map(|due| due.0).filter(|due| *due <= until);
            let until = task_due.unwrap_or(until);
            let step = match self.principal.as_ref().filter(|_| self.is_streaming) {
                None => self.call.next_before(until).await,
                Some(principal) => {
                    match Box::pin(next_while_signed_in(&mut self.call, principal, until)).await {
                        Ok(step) => step,
                        Err(cause) => return Some(self.signed_out(&cause)),
                    }
                }
            };
            let message = match step {
                None if task_due.is_none() => return None,
                Some(CallStep::End(end)) if self.task.is_none() => Some(self.respond(end)),
                // Most calls have nothing but their end, so the rest is kept out of their future.
                step => Box::pin(self.message_for(step)).await,
            };
            if let Some(message) = message {
                if message.is_interim()
                    && let Some(Err(cause)) = self.principal.as_deref().map(Principal::check)
                {
                    return Some(self.signed_out(&cause));
                }
                self.is_streaming = true;
                return Some(message);
            }
        }
    }

    /// The next message. Not cancel-safe.
    async fn next(&mut self) -> Outgoing {
        loop {
            if let Some(message) = self.next_before(Instant::now() + Duration::from_secs(3600)).await {
                return message;
            }
        }
    }

    /// The response alone.
    pub(crate) async fn response(&mut self) -> Outgoing {
        // Nothing is streamed, and a call that has started gets its answer.
        self.principal = None;
        loop {
            let message = self.next().await;
            if !message.is_interim() {
                return message;
            }
        }
    }

    /// Every message that is left.
    pub(crate) fn into_stream(self) -> impl Stream<Item = Outgoing> + Send {
        stream::unfold(Some(self), async |messages| {
            let mut messages = messages?;
            let message = messages.next().await;
            let rest = message.is_interim().then_some(messages);
            Some((message, rest))
        })
    }

    /// A caller who can resume is told nothing, and may do so with a new credential.
    fn signed_out(&self, cause: &Error) -> Outgoing {
        let response = self.respond(Ok(Failure::maybe_run(Reason::Denied, cause.to_string()).into()));
        let is_revoked =
            self.principal.as_ref().is_some_and(|principal| principal.standing.revoked.is_cancelled());
        if is_revoked { response } else { Outgoing { kind: OutgoingKind::Interrupted, ..response } }
    }

    fn respond(&self, end: Result<Outcome, Error>) -> Outgoing {
        let end = match end {
            Ok(Outcome::Error(error)) if self.is_merged_completion && is_method_not_found(&error) => {
                Ok(Outcome::Result(adapt::result(adapt::no_completions(), method::COMPLETE, self.revision)))
            }
            end => end,
        };
        Outgoing::response(&self.id, self.revision, end)
    }

    /// The message for a step, if the caller is to get one. No step means that the call is due to be a task.
    async fn message_for(&mut self, step: Option<CallStep>) -> Option<Outgoing> {
        if step.as_ref().is_none_or(needs_task)
            && let Some(due) = self.task_due.take()
        {
            let (_, owner) = *due;
            let end = task_results::start(&self.bus, &owner, self.call.take(), false).await;
            return Some(self.respond(end));
        }
        match step? {
            CallStep::Event(update) => self.message_for_event(update).await,
            CallStep::End(end) => match (&self.task, end) {
                (Some(task), Ok(outcome)) => {
                    let end = end_of_task(&self.bus, task, outcome).await;
                    Some(self.respond(end))
                }
                (_, end) => Some(self.respond(end)),
            },
            CallStep::Leaving => {
                let response = self.respond(Ok(self.call.interruption().into()));
                Some(Outgoing { kind: OutgoingKind::Interrupted, ..response })
            }
        }
    }

    async fn message_for_event(&mut self, Update { position, event }: Update) -> Option<Outgoing> {
        let is_stateless = self.revision.era() == Era::Stateless;
        let is_expendable = matches!(event, Event::Progress(_) | Event::Log { .. });
        let text = match event {
            Event::Progress(params) => {
                if self.task.is_some() && !self.task_progress.as_ref()?.is_for_result(position).await {
                    return None;
                }
                self.progress(params)?
            }
            Event::Log { level, params } => {
                if level < self.level().await? {
                    return None;
                }
                self.notification(position, method::LOG, Some(params))?
            }
            Event::Question(question) if is_stateless => return Some(self.park(position, question).await),
            Event::Question(question) => self.question(position, question)?,
            // The stateless era has no request of the server's to withdraw.
            Event::Notification(Notification { method, .. })
                if is_stateless && method == method::CANCELLED =>
            {
                return None;
            }
            Event::Notification(Notification { method, params }) => {
                self.notification(position, &method, params)?
            }
            Event::Answered(_) | Event::Detached | Event::Outcome(_) => return None,
        };
        Some(Outgoing { text: Some(text), kind: OutgoingKind::Interim { position, is_expendable } })
    }

    fn progress(&self, params: Json) -> Option<String> {
        let params = match &self.progress_token {
            ProgressToken::Original => params,
            ProgressToken::Replaced(token) => {
                let mut object = params.object()?;
                object.put(meta::PROGRESS_TOKEN, token.clone());
                object.to_json()
            }
            ProgressToken::Absent => return None,
        };
        Some(message::notification(method::PROGRESS, self.marked(Some(params)).as_ref()))
    }

    fn notification(&self, position: Position, method: &str, params: Option<Json>) -> Option<String> {
        // It would withdraw a question that this request has not carried.
        let is_stale =
            self.task.as_ref().is_some_and(|task| position <= task.position && method == method::CANCELLED);
        (!is_stale).then(|| message::notification(method, self.marked(params).as_ref()))
    }

    /// Parameters that say which task they belong to, if they belong to one.
    fn marked(&self, params: Option<Json>) -> Option<Json> {
        match &self.task {
            Some(task) => Some(mark_as_related(params.as_ref(), &task.id)),
            None => params,
        }
    }

    fn question(&self, position: Position, mut question: Question) -> Option<String> {
        if let Some(task) = &self.task {
            let was_answered_before = position <= task.position && !task.questions.contains(&question);
            if was_answered_before {
                return None;
            }
            question.params = Some(mark_as_related(question.params.as_ref(), &task.id));
        }
        let id = Id::string(&question.id.to_string());
        Some(message::request(&id, &question.method, question.params.as_ref()))
    }

    async fn park(&mut self, position: Position, question: Question) -> Outgoing {
        let needed =
            Abilities::needed_for(&question.method, question.params.as_ref()).unwrap_or(Abilities::NONE);
        let call = self.call.take();
        let end = match self.parkable.take() {
            // A retry may declare less than the request that started the call did.
            Some(request) if request.abilities.covers(needed) => {
                parking::park(&self.bus, call, &request, position, question).await
            }
            _ => Err(Error::MissingCapability(needed)),
        };
        self.respond(end)
    }

    /// The least severe log line that the caller wants, if any.
    async fn level(&mut self) -> Option<Level> {
        if let (None, Some(session)) = (self.level, self.session) {
            let Ok(Some(state)) = self.bus.session(session).await else { return None };
            self.level = Some(state.level.unwrap_or(Level::Debug));
        }
        self.level
    }
}

async fn next_while_signed_in(
    call: &mut InFlightCall,
    principal: &Principal,
    until: Instant,
) -> Result<Option<CallStep>, Error> {
    tokio::select! {
        biased;
        cause = principal.ended() => Err(cause),
        step = call.next_before(until) => Ok(step),
    }
}

fn is_method_not_found(error: &Json) -> bool {
    error.object().and_then(|error| error.read("code")) == Some(code::METHOD_NOT_FOUND)
}

/// Whether a call that may become a task must do so now.
fn needs_task(step: &CallStep) -> bool {
    match step {
        CallStep::Leaving => true,
        CallStep::Event(update) => matches!(update.event, Event::Question(_) | Event::Detached),
        CallStep::End(_) => false,
    }
}

async fn end_of_task(bus: &Bus, task: &Task, outcome: Outcome) -> Result<Outcome, Error> {
    // A withdrawn call leaves its queue before its log has an end, and may never get one.
    let was_cancelled = matches!(outcome, Outcome::Failed(_)) && task.is_cancelled(bus).await;
    task_results::result(if was_cancelled { Outcome::Cancelled } else { outcome }, &task.id)
}
