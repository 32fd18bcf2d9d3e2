//! A POST of Streamable HTTP.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use futures_util::future::{join_all, ready};
use futures_util::{StreamExt, stream};
use http::{HeaderName, HeaderValue, StatusCode};
use mcpq_bus::Keep;
use mcpq_protocol::message::{self, Malformed};
use mcpq_protocol::{Era, Error, Message, Outcome, headers, method, sse};
use tokio::time::Instant;

use super::methods::{self, Reply};
use super::narrate::{Line, Narration, Place};
use super::{changes, resume, session, stateless};
use crate::client::Client;
use crate::gateway::Core;
use crate::http::{read_body, reply};
use crate::pipeline::{Ask, Channel, with_ask};

/// How long headers are held back for a silent call. A call that ends sooner costs no stream, and its
/// error can have a status of its own. A session's client must have an event id early, and only a call
/// that is no longer quick is sure to be logged.
fn patience(era: Era) -> Duration {
    match era {
        Era::Handshake => 2 * Keep::QUICK,
        Era::Stateless => Duration::from_secs(1),
    }
}

/// What the client's `Accept` allows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Accept {
    Json,
    Events,
    Either,
}

impl Accept {
    fn of(client: &Client) -> Self {
        let lists = |wanted: &str| {
            let values = client
                .headers
                .get_all(http::header::ACCEPT)
                .into_iter()
                .filter_map(|value| value.to_str().ok());
            let mut ranges = values
                .flat_map(|value| value.split(','))
                .map(|range| range.split_once(';').unwrap_or((range, "")));
            ranges.any(|(kind, weight)| kind.trim().eq_ignore_ascii_case(wanted) && weight.trim() != "q=0")
        };
        match lists("text/event-stream") {
            false => Self::Json,
            true if lists("application/json") => Self::Either,
            true => Self::Events,
        }
    }

    /// The response for a request whose only message is `line`.
    fn whole(self, line: Line, era: Era) -> Response {
        let (status, error) = match line.place {
            Place::Last { status, error } => (StatusCode::from_u16(status).unwrap_or_default(), error),
            Place::At(_) | Place::Leaving => (StatusCode::OK, None),
        };
        // Some clients of the handshake era read nothing but events.
        let as_event = status == StatusCode::OK
            && (self == Self::Events || self == Self::Either && era == Era::Handshake);
        let response = match line.text {
            Some(text) if as_event => reply::events(sse::message(None, &text)),
            Some(text) => reply::json(status, text),
            None if as_event => reply::events(""),
            None => reply::empty(StatusCode::ACCEPTED),
        };
        error.into_iter().fold(response, |response, error| reply::with_retry_after(response, &error))
    }
}

pub(crate) async fn post(core: &Arc<Core>, client: &mut Client, body: Body) -> Result<Response, Error> {
    let settings = core.settings.load_full();
    let bytes = read_body(body, &client.headers, &settings.limits).await?;
    let parsed = message::Body::parse(&bytes, settings.limits.max_batch);
    drop((bytes, settings));
    match parsed {
        Ok(message::Body::One(Message::Request(request))) => {
            Ok(with_ask!(request, |ask| one(core, client, ask).await))
        }
        Ok(message::Body::One(message)) => {
            if client.header(headers::REVISION) != Some(Era::Stateless.latest().as_str()) {
                session::identify(client)?;
            }
            Box::pin(methods::one_way(core, client, message))
                .await
                .map(|()| reply::empty(StatusCode::ACCEPTED))
        }
        Ok(message::Body::Batch(messages)) => Box::pin(batch(core, client, messages)).await,
        Err(Malformed { id, error }) => Ok(reply::refusal(core, client, id.as_ref(), &error)),
    }
}

async fn one(core: &Arc<Core>, client: &mut Client, ask: &Ask<'_>) -> Response {
    let accept = Accept::of(client);
    let identified = match stateless::is_claimed(client, ask) {
        true => stateless::identify(client, ask),
        false if ask.method == method::INITIALIZE => {
            return Box::pin(initialize(core, client, ask, accept)).await;
        }
        false => session::identify(client),
    };
    if let Err(error) = identified {
        return reply::refusal(core, client, Some(ask.id), &error);
    }
    if ask.method == method::LISTEN && client.era() == Era::Stateless {
        return Box::pin(changes::listen(core, client, ask))
            .await
            .unwrap_or_else(|error| refuse(core, client, ask, accept, error));
    }
    let channel = match (accept, client.caller.session) {
        (Accept::Json, _) => Channel::Single,
        (_, None) => Channel::Stream,
        (_, Some(_)) => Channel::Resumable,
    };
    match methods::request(core, client, ask, channel).await {
        Reply::Now(line) => accept.whole(line, client.era()),
        Reply::Later(mut narration) if channel == Channel::Single => {
            accept.whole(narration.response().await, client.era())
        }
        Reply::Later(narration) => whole_or_stream(narration, accept).await,
    }
}

fn refuse(core: &Core, client: &Client, ask: &Ask<'_>, accept: Accept, error: Error) -> Response {
    core.refused(client, Some(ask), &error);
    accept.whole(Line::last(ask.id, client.caller.revision, Err(error)), client.era())
}

async fn initialize(core: &Core, client: &Client, ask: &Ask<'_>, accept: Accept) -> Response {
    match session::initialize(core, client, ask).await {
        Ok((token, result)) => {
            let mut response = accept.whole(
                Line::last(ask.id, client.caller.revision, Ok(Outcome::Result(result))),
                Era::Handshake,
            );
            response.headers_mut().extend(
                HeaderValue::try_from(token).map(|token| (HeaderName::from_static(headers::SESSION), token)),
            );
            response
        }
        Err(error) => refuse(core, client, ask, accept, error),
    }
}

async fn whole_or_stream(mut narration: Narration, accept: Accept) -> Response {
    let era = narration.revision.era();
    let mut until = Instant::now() + patience(era);
    let mut queued = false;
    let first = loop {
        match narration.next_before(until).await {
            Some(line @ Line { place: Place::At(_), .. }) => break Some(line),
            Some(line) => return accept.whole(line, era),
            None if queued => break None,
            // Slow to be queued: a refusal must still get its status, and quickness counts from the queueing.
            None => {
                queued = true;
                if !narration.flight.is_queued() {
                    Box::pin(narration.flight.bookmark()).await;
                    until = Instant::now() + patience(era);
                }
            }
        }
    };
    Box::pin(resume::stream(narration, first)).await
}

async fn batch(
    core: &Arc<Core>,
    client: &mut Client,
    messages: Vec<Result<Message, Malformed>>,
) -> Result<Response, Error> {
    session::identify(client)?;
    let stated = client.header(headers::REVISION).map(mcpq_protocol::Revision::parse);
    let revision = if client.caller.session.is_some() {
        Some(client.caller.revision)
    } else {
        stated.unwrap_or(Some(client.caller.revision))
    };
    if !revision.is_some_and(|revision| revision.allows_batches()) {
        return Err(Error::InvalidRequest("revisions after 2025-03-26 have no batches".into()));
    }
    session::read(core, client).await?;
    let channel = if Accept::of(client) == Accept::Json { Channel::Single } else { Channel::Stream };
    let mut replies = Vec::new();
    for message in messages {
        replies.extend(part(core, client, message, channel).await?);
    }
    if replies.is_empty() {
        return Ok(reply::empty(StatusCode::ACCEPTED));
    }
    if channel == Channel::Stream {
        let frames = stream::select_all(replies.into_iter().map(frames));
        return Ok(reply::stream(frames, core.settings.load().gateway.keep_alive));
    }
    let responses = join_all(replies.into_iter().map(Reply::response));
    Ok(reply::json(
        StatusCode::OK,
        format!(
            "[{}]",
            responses.await.into_iter().filter_map(|line| line.text).collect::<Vec<_>>().join(",")
        ),
    ))
}

/// Starts on one of several messages that share a stream.
pub(super) async fn part(
    core: &Arc<Core>,
    client: &Client,
    message: Result<Message, Malformed>,
    channel: Channel,
) -> Result<Option<Reply>, Error> {
    Ok(match message {
        Ok(Message::Request(request)) => {
            Some(with_ask!(request, |ask| methods::request(core, client, ask, channel).await))
        }
        Ok(message) => methods::one_way(core, client, message).await.map(|()| None)?,
        Err(Malformed { id, error }) => {
            core.refused(client, None, &error);
            let text = Some(message::response(id.as_ref(), Err(&error.to_json())));
            Some(Reply::Now(Line { text, place: Place::Last { status: 200, error: None } }))
        }
    })
}

/// A reply as events without ids.
pub(super) fn frames(reply: Reply) -> stream::BoxStream<'static, String> {
    let lines = match reply {
        Reply::Now(line) => stream::once(ready(line)).left_stream(),
        Reply::Later(narration) => narration.lines().right_stream(),
    };
    lines.filter_map(|line| ready(line.text.map(|text| sse::message(None, &text)))).boxed()
}
