//! Streamable HTTP: a POST with one message or a batch, answered by JSON or by a stream; a GET for a
//! stream; and a DELETE that ends a session.
//!
//! Rarer branches are boxed, so that they do not enlarge the future of every call.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use futures_util::future::join_all;
use futures_util::stream;
use http::{HeaderValue, StatusCode};
use mcpq_bus::{Bus, Keep};
use mcpq_protocol::message::{self, Malformed};
use mcpq_protocol::{Era, Error, Message, Outcome, Revision, headers, method, sse};
use tokio::time::Instant;

use super::call_streams::CallStreams;
use crate::edges::mcp::methods::Methods;
use crate::edges::mcp::response::{CallMessages, Outgoing, OutgoingKind, Reply};
use crate::edges::mcp::session::{self, Sessions};
use crate::edges::mcp::stateless;
use crate::edges::mcp::subscriptions::Subscriptions;
use crate::http::accept::Accept;
use crate::http::{Backlogs, read_body, reply};
use crate::pipeline::ReplyMode;
use crate::request::{Client, ParsedRequest};
use crate::state::limits::Allowance;
use crate::state::refusals::Refusals;
use crate::state::settings::LiveSettings;

pub(crate) struct Streamable {
    pub(crate) bus: Bus,
    pub(crate) methods: Arc<Methods>,
    pub(crate) sessions: Arc<Sessions>,
    pub(crate) subscriptions: Arc<Subscriptions>,
    pub(crate) call_streams: CallStreams,
    pub(crate) backlogs: Backlogs,
    pub(crate) refusals: Arc<Refusals>,
    pub(crate) settings: LiveSettings,
}

impl Streamable {
    pub(crate) async fn post(&self, client: &mut Client, body: Body) -> Result<Response, Error> {
        let (parsed, _moved) = {
            let settings = self.settings.load_full();
            let (bytes, moved) = read_body(body, &client.headers, &settings.limits).await?;
            (message::Body::parse(&bytes, settings.limits.max_batch), moved)
        };
        match parsed {
            Ok(message::Body::One(Message::Request(request))) => {
                Ok(self.request(client, &ParsedRequest::new(&request)).await)
            }
            Ok(message::Body::One(message)) => Box::pin(self.one_way(client, message)).await,
            Ok(message::Body::Batch(messages)) => Box::pin(self.batch(client, messages)).await,
            Err(Malformed { id, error }) => Ok(self.refusals.respond(client, id.as_ref(), &error)),
        }
    }

    /// Resumes a call's stream, or opens the session's own.
    pub(crate) async fn get(&self, client: &mut Client) -> Result<Response, Error> {
        session::identify(client)?;
        // Not 400: some editors answer that by reconnecting for ever.
        let Some(session) = client.caller.session else { return Ok(reply::method_not_allowed("POST")) };
        match self.call_streams.resume(client).await? {
            Some(response) => Ok(response),
            None => self.subscriptions.session_stream(client, session).await,
        }
    }

    pub(crate) async fn delete(&self, client: &mut Client) -> Result<Response, Error> {
        session::identify(client)?;
        let Some(session) = client.caller.session else { return Ok(reply::method_not_allowed("POST")) };
        if self.bus.close_session(session).await? {
            Ok(reply::empty(StatusCode::OK))
        } else {
            Err(Error::no_session())
        }
    }

    async fn request(&self, client: &mut Client, request: &ParsedRequest<'_>) -> Response {
        let accept = Accept::of(&client.headers);
        let identified = if stateless::is_claimed(client, request) {
            stateless::identify(client, request)
        } else if request.method == method::INITIALIZE {
            return Box::pin(self.initialize(client, request, accept)).await;
        } else {
            session::identify(client)
        };
        if let Err(error) = identified {
            return self.refusals.respond(client, Some(request.id), &error);
        }
        if request.method == method::LISTEN && client.era() == Era::Stateless {
            let listening = Box::pin(self.subscriptions.listen(client, request)).await;
            return listening.unwrap_or_else(|error| self.refuse(client, request, accept, error));
        }
        let mode = match (accept, client.caller.session) {
            (Accept::Json, _) => ReplyMode::Single,
            (_, None) => ReplyMode::Stream,
            (_, Some(_)) => ReplyMode::Resumable,
        };
        match self.methods.request(client, request, mode).await {
            Reply::Now(response) => single_response(response, accept, client.era()),
            Reply::Later(mut messages) if mode == ReplyMode::Single => {
                single_response(messages.response().await, accept, client.era())
            }
            Reply::Later(messages) => self.single_or_stream(client, messages, accept).await,
        }
    }

    /// Answers a quick, silent call in one piece, and any other with a stream.
    async fn single_or_stream(
        &self,
        client: &Client,
        mut messages: CallMessages,
        accept: Accept,
    ) -> Response {
        let era = messages.revision.era();
        let mut first = messages.next_before(Instant::now() + stream_delay(era)).await;
        // Slow to be queued: a refusal must still get its status, and quickness counts from the queueing.
        if first.is_none() {
            let mut until = Instant::now();
            if !messages.call.is_queued() {
                Box::pin(messages.call.bookmark()).await;
                until = Instant::now() + stream_delay(era);
            }
            first = messages.next_before(until).await;
        }
        match first {
            Some(response) if !response.is_interim() => single_response(response, accept, era),
            first => Box::pin(self.call_streams.start(client.party, messages, first)).await,
        }
    }

    async fn initialize(&self, client: &Client, request: &ParsedRequest<'_>, accept: Accept) -> Response {
        let (token, result) = match self.sessions.initialize(client, request).await {
            Ok(opened) => opened,
            Err(error) => return self.refuse(client, request, accept, error),
        };
        let message = Outgoing::response(request.id, client.caller.revision, Ok(Outcome::Result(result)));
        let mut response = single_response(message, accept, Era::Handshake);
        if let Ok(token) = HeaderValue::try_from(token) {
            response.headers_mut().insert(headers::SESSION, token);
        }
        response
    }

    fn refuse(&self, client: &Client, request: &ParsedRequest<'_>, accept: Accept, error: Error) -> Response {
        self.refusals.record(client, Some(request), &error);
        single_response(
            Outgoing::response(request.id, client.caller.revision, Err(error)),
            accept,
            client.era(),
        )
    }

    async fn one_way(&self, client: &mut Client, message: Message) -> Result<Response, Error> {
        if client.header(headers::REVISION) != Some(Era::Stateless.latest().as_str()) {
            session::identify(client)?;
        }
        self.methods.one_way(client, message).await?;
        Ok(reply::empty(StatusCode::ACCEPTED))
    }

    async fn batch(
        &self,
        client: &mut Client,
        messages: Vec<Result<Message, Malformed>>,
    ) -> Result<Response, Error> {
        session::identify(client)?;
        let revision = match client.header(headers::REVISION) {
            Some(stated) if client.caller.session.is_none() => Revision::parse(stated),
            _ => Some(client.caller.revision),
        };
        if !revision.is_some_and(Revision::allows_batches) {
            return Err(Error::InvalidRequest("revisions after 2025-03-26 have no batches".into()));
        }
        session::read(&self.bus, client).await?;
        let mode =
            if Accept::of(&client.headers) == Accept::Json { ReplyMode::Single } else { ReplyMode::Stream };
        let mut replies = Vec::new();
        for message in messages {
            if let Some(reply) = self.methods.start_message(client, message, mode, true).await? {
                replies.push(reply);
            }
        }
        if replies.is_empty() {
            return Ok(reply::empty(StatusCode::ACCEPTED));
        }
        if mode == ReplyMode::Stream {
            let frames = self
                .backlogs
                .drained(client.party, stream::select_all(replies.into_iter().map(Reply::frames)));
            return Ok(reply::stream(frames, self.settings.load().gateway.keep_alive));
        }
        let allowance = Allowance::new(&self.settings.load().limits);
        let responses = join_all(replies.into_iter().map(|reply| reply.response_within(&allowance))).await;
        let texts: Vec<String> = responses.into_iter().filter_map(|response| response.text).collect();
        Ok(reply::json(StatusCode::OK, format!("[{}]", texts.join(","))))
    }
}

/// How long headers are held back for a silent call. A call that ends sooner costs no stream, and its
/// error can have a status of its own. A session's client must have an event id early, and only a call
/// that is no longer quick is sure to be logged.
fn stream_delay(era: Era) -> Duration {
    match era {
        Era::Handshake => 2 * Keep::QUICK,
        Era::Stateless => Duration::from_secs(1),
    }
}

/// The HTTP response for a request whose only message is `message`.
fn single_response(message: Outgoing, accept: Accept, era: Era) -> Response {
    let (status, error) = match message.kind {
        OutgoingKind::Response { status, error } => (StatusCode::from_u16(status).unwrap_or_default(), error),
        OutgoingKind::Interim { .. } | OutgoingKind::Interrupted => (StatusCode::OK, None),
    };
    // Some clients of the handshake era read nothing but events.
    let prefers_events = accept == Accept::Events || (accept == Accept::Either && era == Era::Handshake);
    let as_event = status == StatusCode::OK && prefers_events;
    let mut response = match message.text {
        Some(text) if as_event => reply::events(sse::message(None, &text)),
        Some(text) => reply::json(status, text),
        None if as_event => reply::events(""),
        None => reply::empty(StatusCode::ACCEPTED),
    };
    if let Some(error) = error {
        reply::add_advice(&mut response, &error);
    }
    response
}
