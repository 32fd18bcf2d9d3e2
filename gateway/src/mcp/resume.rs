//! A call's own stream, and taking it up again on any gateway with `Last-Event-ID`.
//!
//! An event id is `<token>.<position>`. The token names a record that says which call it is, and whose.

use std::sync::Arc;

use axum::response::Response;
use futures_util::future::ready;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use mcpq_bus::{Bus, Position, SessionId, Token};
use mcpq_protocol::{Error, Id, headers, message, sse};
use serde::{Deserialize, Serialize};

use super::narrate::{Line, Narration, Place};
use super::session;
use crate::client::Client;
use crate::gateway::Core;
use crate::http::reply;
use crate::pipeline::{Bookmark, Flight};

/// Stands for the position in the id of the response, after which there is nothing to resume.
const END: &str = "end";

#[derive(Serialize, Deserialize)]
struct Resumable {
    bookmark: Bookmark,
    session: SessionId,
    request: Id,
}

fn key(token: Token) -> String {
    format!("stream:{token}")
}

fn key_of_request(session: SessionId, request: &Id) -> String {
    format!("request:{}", Token::derived_from(&[&session.0.to_string(), request.as_str()]))
}

/// Streams a call, beginning with `first` if it has a line already.
pub(super) async fn stream(mut narration: Narration, first: Option<Line>) -> Response {
    let token = make_resumable(&mut narration).await;
    let priming = token.filter(|_| narration.revision.primes_streams());
    respond(
        narration,
        token,
        priming.map(|token| sse::priming(&format!("{token}.{}", Position::default()))),
        first,
    )
}

async fn make_resumable(narration: &mut Narration) -> Option<Token> {
    let (session, token) = (narration.session?, Token::random());
    let record =
        Resumable { bookmark: narration.flight.bookmark().await?, session, request: narration.id.clone() };
    let (bus, time_left) = (&narration.core.bus, record.bookmark.time_left());
    let keys = (key(token), key_of_request(session, &record.request));
    let stored = tokio::try_join!(
        bus.put(&keys.0, &record, time_left + Bus::LOG_LIFE),
        bus.put(&keys.1, &record.bookmark, time_left)
    );
    stored.ok().map(|_| token)
}

/// Cancels a streaming call even if its gateway is gone, and nobody has taken it up.
pub(super) async fn cancel(core: &Core, session: SessionId, request: &Id) -> Result<(), Error> {
    if let Some(bookmark) = core.bus.take::<Bookmark>(&key_of_request(session, request)).await? {
        bookmark.cancel(&core.bus).await;
    }
    Ok(())
}

fn respond(
    narration: Narration,
    token: Option<Token>,
    priming: Option<String>,
    first: Option<Line>,
) -> Response {
    let keep_alive = narration.core.settings.load().gateway.keep_alive;
    let mut can_resume = priming.is_some();
    let bus = narration.core.bus.clone();
    let frame = move |Line { text, place }: Line| {
        // A client whose cancelled stream ends without a response would resume it again and again.
        if let (None, Some(token), bus) = (&text, token, bus.clone()) {
            tokio::spawn(async move { bus.take::<Resumable>(&key(token)).await });
        }
        let id = match (token, place) {
            (Some(_), Place::Leaving) if can_resume => return None,
            (Some(token), Place::At(position)) => Some(format!("{token}.{position}")),
            (Some(token), Place::Last { .. }) => Some(format!("{token}.{END}")),
            _ => None,
        };
        can_resume = true;
        Some(sse::message(id.as_deref(), &text?))
    };
    let frames = stream::iter(first).chain(narration.lines()).map(frame).filter_map(ready);
    reply::stream(stream::iter(priming).chain(frames), keep_alive)
}

/// The rest of the stream that the client names, or `None` if it names none that has a rest.
pub(super) async fn take_up(core: &Arc<Core>, client: &Client) -> Result<Option<Response>, Error> {
    let read = |id: &str| {
        let (token, position) = id.split_once('.')?;
        token.parse::<Token>().ok().zip(position.parse::<Position>().ok())
    };
    let Some((token, position)) = client.header(headers::LAST_EVENT_ID).and_then(read) else {
        return Ok(None);
    };
    session::read(core, client).await?;
    let Some(record) =
        core.bus.get::<Resumable>(&key(token)).await?.filter(|it| Some(it.session) == client.caller.session)
    else {
        // Not 404, which would tell the client that its session has ended.
        let error = Error::NotFound("this stream is unknown, or has expired".into());
        return Ok(Some(reply::json(StatusCode::GONE, message::response(None, Err(&error.to_json())))));
    };
    let flight = Flight::resume(core, client, &record.request, &record.bookmark, position);
    // Should this stream break too, the client must still hold an id.
    let priming =
        client.caller.revision.primes_streams().then(|| sse::priming(&format!("{token}.{position}")));
    Ok(Some(respond(Narration::resumed(core, client, record.request, flight), Some(token), priming, None)))
}
