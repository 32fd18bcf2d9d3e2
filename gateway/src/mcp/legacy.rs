//! The HTTP+SSE transport of 2024-11-05: one stream for everything, and POSTs that are answered on it.
//!
//! The session lives as long as its stream, on the gateway that holds it. That gateway's id is in the
//! URL for POSTs, so any other gateway can relay them.

use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures_util::stream::{BoxStream, SelectAll};
use futures_util::{StreamExt, stream};
use http::{HeaderName, HeaderValue, StatusCode, Uri};
use mcpq_bus::{Relay, SessionId, Token};
use mcpq_protocol::message::{self, Malformed};
use mcpq_protocol::{Abilities, Error, Json, Message, Outcome, Revision, meta, method, sse};
use tokio::sync::mpsc;

use super::changes::Changes;
use super::methods::Reply;
use super::narrate::Line;
use super::{post, session};
use crate::access::Policy;
use crate::client::Client;
use crate::gateway::Core;
use crate::http::outside::Outside;
use crate::http::{read_body, reply};
use crate::pipeline::{Channel, with_ask};

const PARAMETER: &str = "sessionId=";

struct Conversation {
    core: Arc<Core>,
    client: Client,
    session: SessionId,
    /// Gone once the gateway is closing: the stream then ends with its last call.
    changes: Option<Changes>,
    /// Keeps the session's place in the hub after that.
    closing: Option<Changes>,
    posts: mpsc::Receiver<Relay>,
    replies: SelectAll<BoxStream<'static, String>>,
    initialized: bool,
}

/// Messages run with the rights of the stream's opener, so only a caller with the same rights finds it.
fn session_name(client: &Client, token: &str) -> String {
    format!("{token}{}", client.policy().map(Policy::fingerprint).unwrap_or_default())
}

pub(crate) async fn open(core: &Arc<Core>, mut client: Client, uri: &Uri) -> Result<Response, Error> {
    let token = format!("{}.{}", core.bus.id(), Token::random());
    let name = session_name(&client, &token);
    let session = session::id_of(&client, &name);
    session::join(&mut client, session, Revision::V2024_11_05, Abilities::NONE);
    let changes = Changes::open(core, &client).await?;
    session::open(core, &client, &name).await?;

    let settings = core.settings.load();
    let prefix = Outside::of(&settings.gateway, &client.headers).prefix;
    let endpoint = sse::endpoint(&format!("{prefix}{}?{PARAMETER}{token}", uri.path()));
    // Each POST brings its own, and these would pin the connection's read buffer.
    client.headers = http::HeaderMap::new();
    let (posts, replies) = (changes.tap.relays(), SelectAll::new());
    let conversation = Conversation {
        core: core.clone(),
        client,
        session,
        changes: Some(changes),
        closing: None,
        posts,
        replies,
        initialized: false,
    };
    let frames = stream::unfold(conversation, async |mut conversation| {
        Some((conversation.next().await?, conversation))
    });
    Ok(reply::stream(stream::iter([endpoint]).chain(frames), settings.gateway.keep_alive))
}

pub(crate) async fn relay(
    core: &Core,
    client: &mut Client,
    uri: &Uri,
    body: Body,
) -> Result<Response, Error> {
    // A client that tries Streamable HTTP first takes this as its cue to fall back.
    let Some(token) =
        uri.query().unwrap_or_default().split('&').find_map(|pair| pair.strip_prefix(PARAMETER))
    else {
        return Ok(reply::only("GET"));
    };
    let holder =
        token.split_once('.').and_then(|(holder, _)| holder.parse().ok()).ok_or_else(Error::no_session)?;
    let session = session::id_of(client, &session_name(client, token));
    client.caller.session = Some(session);
    let limits = &core.settings.load_full().limits;
    let bytes = read_body(body, &client.headers, limits).await?;
    if let Err(Malformed { id, error }) = message::Body::parse(&bytes, limits.max_batch) {
        return Ok(reply::refusal(core, client, id.as_ref(), &error));
    }
    session::read(core, client).await?;
    let text = String::from_utf8_lossy(&bytes);
    let body =
        Json::parse(text.trim_start_matches('\u{feff}')).map_err(|cause| Error::Parse(cause.to_string()))?;
    let carried = [meta::TRACEPARENT, meta::TRACESTATE, meta::BAGGAGE, "user-agent"].map(String::from);
    let headers = client.forwarded(&[&carried[..], &core.catalog.current().forward_headers].concat());
    match core.bus.relay(holder, Relay { session, body, address: client.address, headers }).await {
        Ok(true) => Ok(reply::empty(StatusCode::ACCEPTED)),
        Ok(false) => Err(Error::no_session()),
        Err(cause) => Err(mcpq_protocol::Failure { may_have_run: true, ..cause.into() }.into()),
    }
}

impl Conversation {
    async fn next(&mut self) -> Option<String> {
        loop {
            if self.changes.is_none() && self.replies.is_empty() && self.posts.is_empty() {
                return None;
            }
            let change = futures_util::future::OptionFuture::from(self.changes.as_mut().map(Changes::next));
            tokio::select! {
                Some(frame) = self.replies.next() => return Some(frame),
                Some(relay) = self.posts.recv() => Box::pin(self.take(relay)).await,
                Some(change) = change => match change {
                    Some(text) if self.initialized => return Some(sse::message(None, &text)),
                    Some(_) => {}
                    None => self.closing = self.changes.take(),
                },
                // The last reply has ended without a frame.
                () = tokio::time::sleep(std::time::Duration::from_millis(50)), if self.closing.is_some() => {}
            }
        }
    }

    async fn take(&mut self, relay: Relay) {
        let header = |(name, value): (String, String)| {
            HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
        };
        (self.client.address, self.client.headers) =
            (relay.address, relay.headers.into_iter().filter_map(header).collect());
        let messages = match message::Body::parse(relay.body.as_str().as_bytes(), usize::MAX) {
            Ok(message::Body::One(message)) => vec![Ok(message)],
            Ok(message::Body::Batch(messages)) => messages,
            Err(malformed) => vec![Err(malformed)],
        };
        for message in messages {
            let reply = match message {
                Ok(Message::Request(request)) if request.method == method::INITIALIZE => {
                    let negotiated =
                        with_ask!(request, |ask| session::negotiate(&self.core, &self.client, ask).await);
                    let end = negotiated.map(|(revision, abilities, result)| {
                        session::join(&mut self.client, self.session, revision, abilities);
                        self.initialized = true;
                        Outcome::Result(result)
                    });
                    Some(Reply::Now(Line::last(&request.id, self.client.caller.revision, end)))
                }
                // Subscribing waits for a worker, which must not hold up the rest of the session.
                Ok(Message::Request(request)) if request.method == method::SUBSCRIBE => {
                    let (core, client) = (self.core.clone(), self.client.clone());
                    let reply = async move {
                        post::part(&core, &client, Ok(Message::Request(request)), Channel::Stream).await
                    };
                    self.replies.push(
                        stream::once(reply)
                            .flat_map(|reply| stream::iter(reply.ok().flatten()))
                            .flat_map(post::frames)
                            .boxed(),
                    );
                    None
                }
                // A notification has no way to be told that the bus is away.
                message => {
                    post::part(&self.core, &self.client, message, Channel::Stream).await.unwrap_or_default()
                }
            };
            self.replies.extend(reply.map(post::frames));
        }
    }
}

impl Drop for Conversation {
    fn drop(&mut self) {
        let (core, session) = (self.core.clone(), self.session);
        core.hub.cancel(session, None);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { core.bus.close_session(session).await });
        }
    }
}
