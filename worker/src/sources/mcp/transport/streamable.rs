//! Streamable HTTP, in both eras: a POST for each message, answered by JSON or by a stream of its own.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use hyper::body::Incoming;
use mcpq_http_client::{next_chunk, read_body};
use mcpq_protocol::{Era, Message, Object, Revision, headers, method};
use tokio::sync::oneshot;

use super::endpoint::{EVENT_STREAM, Endpoint, is_event_stream, rejection};
use super::events::{Events, StreamEnd};
use crate::outbound::{ErrorKind, SourceError};
use crate::sources::mcp::channel::{Outgoing, RpcChannel, Transport};

const EITHER: HeaderValue = HeaderValue::from_static("application/json, text/event-stream");
const SESSION: HeaderName = HeaderName::from_static(headers::SESSION);
const REVISION: HeaderName = HeaderName::from_static(headers::REVISION);
const METHOD: HeaderName = HeaderName::from_static(headers::METHOD);
const NAME: HeaderName = HeaderName::from_static(headers::NAME);
/// For the small exchanges that nothing depends on.
const SHORT_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Streamable(Arc<Session>);

/// Shared with the task that reads the GET stream.
struct Session {
    endpoint: Endpoint,
    id: OnceLock<HeaderValue>,
    revision: OnceLock<Revision>,
}

impl Streamable {
    pub(crate) fn new(endpoint: Endpoint) -> Self {
        Self(Arc::new(Session { endpoint, id: OnceLock::new(), revision: OnceLock::new() }))
    }
}

#[async_trait]
impl Transport for Streamable {
    async fn send(&self, mut message: Outgoing<'_>, channel: &Arc<RpcChannel>) -> Result<(), SourceError> {
        let (remote, line) = (&self.0, std::mem::take(&mut message.line));
        let revision = if message.method == method::DISCOVER {
            Some(Era::Stateless.latest())
        } else {
            channel.revision.get().copied()
        };
        let decorate = |headers: &mut HeaderMap| {
            remote.identify(headers, EITHER, revision);
            for (name, value) in message.trace.into_iter().flat_map(|trace| trace.entries()) {
                headers
                    .extend(HeaderValue::try_from(value).map(|value| (HeaderName::from_static(name), value)));
            }
            if revision.is_some_and(|it| it.era() == Era::Stateless) && message.number.is_some() {
                mirror(&message, channel, headers);
            }
        };
        let response = remote.endpoint.send(Method::POST, line.into(), decorate).await?;
        if !response.status().is_success() {
            return Box::pin(remote.rejected(response, message.number, channel)).await;
        }
        if let Some(session) =
            response.headers().get(SESSION).filter(|_| message.method == method::INITIALIZE)
        {
            let _ = remote.id.set(session.clone());
        }
        let Some(number) = message.number else {
            drain(response.into_body());
            return Ok(());
        };
        // Some servers stream a `subscriptions/listen` as lines of JSON, which `Events` reads too.
        if is_event_stream(&response) || message.method == method::LISTEN {
            return Box::pin(remote.read_stream(response.into_body(), number, channel)).await;
        }
        match read_body(response.into_body(), channel.profile.max_result).await? {
            Some(body) => {
                channel.receive(&body, Some(number));
            }
            None => channel.resolve_as_too_large(number),
        }
        if channel.is_waiting(number) {
            Err(SourceError::new(ErrorKind::Sent, "the server's answer is no JSON-RPC response"))
        } else {
            Ok(())
        }
    }

    async fn listen(&self, channel: &Arc<RpcChannel>) {
        let _ = channel.revision.get().map(|revision| self.0.revision.set(*revision));
        let (opened, open) = oneshot::channel();
        channel.spawn(self.0.clone().read_unsolicited(Arc::downgrade(channel), opened));
        // What a server announces before the stream is open is lost. Some hold back its headers, though.
        let _ = tokio::time::timeout(SHORT_WAIT, open).await;
    }

    fn cancels_by_closing(&self) -> bool {
        true
    }

    async fn close(&self) {
        if self.0.id.get().is_some() {
            let decorate =
                |headers: &mut HeaderMap| self.0.identify(headers, EITHER, self.0.revision.get().copied());
            let _ = tokio::time::timeout(
                SHORT_WAIT,
                self.0.endpoint.send(Method::DELETE, Bytes::new(), decorate),
            )
            .await;
        }
    }
}

impl Session {
    fn identify(&self, headers: &mut HeaderMap, accept: HeaderValue, revision: Option<Revision>) {
        headers.insert(ACCEPT, accept);
        headers.extend(self.id.get().map(|session| (SESSION, session.clone())));
        headers.extend(revision.map(|revision| (REVISION, HeaderValue::from_static(revision.as_str()))));
    }

    async fn rejected(
        &self,
        response: Response<Incoming>,
        number: Option<u64>,
        channel: &Arc<RpcChannel>,
    ) -> Result<(), SourceError> {
        let status = response.status();
        let body = read_body(response.into_body(), 1 << 20).await.ok().flatten().unwrap_or_default();
        let text = String::from_utf8_lossy(&body);
        let error = match Message::parse(&text) {
            Ok(Message::Response(response)) => {
                response.body.err().map(|error| (response.id.and_then(|id| id.as_number()), error))
            }
            _ => None,
        };
        // The specification says 404. Servers built from the SDKs' examples say 400, and why.
        let forgotten = status == StatusCode::NOT_FOUND
            || (status == StatusCode::BAD_REQUEST && text.to_lowercase().contains("session"));
        if forgotten && self.id.get().is_some() {
            let cause = "the server has forgotten the session";
            channel.give_up(cause);
            return Err(SourceError::new(ErrorKind::Unsent, cause));
        }
        let about_credentials = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        match (number, error) {
            (Some(number), Some((id, error))) if id == Some(number) && !about_credentials => {
                channel.resolve(number, mcpq_protocol::Outcome::Error(error));
                Ok(())
            }
            _ => Err(rejection(status)),
        }
    }

    async fn get(&self, last_event: Option<&str>) -> Result<Incoming, SourceError> {
        let decorate = |headers: &mut HeaderMap| {
            self.identify(headers, EVENT_STREAM, self.revision.get().copied());
            let last_event = last_event.and_then(|id| HeaderValue::try_from(id).ok());
            headers.extend(last_event.map(|id| (HeaderName::from_static(headers::LAST_EVENT_ID), id)));
        };
        let response = self.endpoint.send(Method::GET, Bytes::new(), decorate).await?;
        match response.status() {
            status if !status.is_success() => Err(rejection(status)),
            _ if is_event_stream(&response) => Ok(response.into_body()),
            _ => Err(SourceError::new(ErrorKind::Refused, "the server offers no event stream")),
        }
    }

    /// Reads a request's stream up to its response, resuming it where the server gave event ids.
    async fn read_stream(
        &self,
        mut body: Incoming,
        number: u64,
        channel: &Arc<RpcChannel>,
    ) -> Result<(), SourceError> {
        let (mut last_event, mut pause) = (None, Duration::from_millis(100));
        loop {
            let mut events = Events::new(body, channel.profile.max_result);
            let end = loop {
                let event = match events.next().await {
                    Ok(event) => event,
                    Err(end) => break end,
                };
                if event.is_message()
                    && channel.receive(&event.data, Some(number))
                    && !channel.is_waiting(number)
                {
                    drain(events.body);
                    return Ok(());
                }
                last_event = event.id.or(last_event);
                pause = event.retry_ms.map_or(pause, Duration::from_millis);
            };
            if matches!(end, StreamEnd::TooLarge) {
                channel.resolve_as_too_large(number);
                return Ok(());
            }
            let cut = SourceError::new(ErrorKind::Sent, &end);
            let last_event = last_event
                .as_deref()
                .filter(|_| channel.era() == Some(Era::Handshake))
                .ok_or_else(|| cut.clone())?;
            tokio::time::sleep(pause).await;
            body = self.get(Some(last_event)).await.map_err(|_| cut)?;
        }
    }

    /// Keeps the GET stream open, if the server has one.
    async fn read_unsolicited(self: Arc<Self>, channel: Weak<RpcChannel>, opened: oneshot::Sender<()>) {
        let Some(limit) = channel.upgrade().map(|channel| channel.profile.max_result) else { return };
        let (mut stream, mut last_event) = (self.get(None).await, None);
        drop(opened);
        if stream
            .as_ref()
            .is_err_and(|error| matches!(error.kind, ErrorKind::Refused | ErrorKind::Unauthorized))
        {
            return;
        }
        loop {
            if let Ok(body) = stream {
                let mut events = Events::new(body, limit);
                while let (Ok(event), Some(channel)) = (events.next().await, channel.upgrade()) {
                    let _ = event.is_message() && channel.receive(&event.data, None);
                    last_event = event.id.or(last_event);
                }
            }
            tokio::time::sleep(SHORT_WAIT).await;
            // Changes may have gone unheard. Listing also finds out whether the session is still there.
            channel.upgrade().inspect(|channel| channel.context.lists_changed.notify_one());
            stream = self.get(last_event.take().as_deref()).await;
        }
    }
}

/// Reads a body to its end in the background, so that its connection can be used again.
fn drain(mut body: Incoming) {
    let mut rest = Box::pin(async move { while let Ok(Some(_)) = next_chunk(&mut body).await {} });
    if futures_util::FutureExt::now_or_never(&mut rest).is_none() {
        tokio::spawn(tokio::time::timeout(SHORT_WAIT, rest));
    }
}

/// Repeats the method, the name and the marked arguments in headers, as 2026-07-28 requires.
fn mirror(message: &Outgoing<'_>, channel: &RpcChannel, headers: &mut HeaderMap) {
    let value = |text: &str| HeaderValue::try_from(&*headers::encode(text)).ok();
    headers.extend(value(message.method).map(|method| (METHOD, method)));
    let Some(subject) = message.subject.filter(|_| method::subject_key(message.method).is_some()) else {
        return;
    };
    headers.extend(value(subject).map(|subject| (NAME, subject)));
    if let Some(mirrors) =
        channel.profile.mirrors.read().get(subject).filter(|_| message.method == method::CALL_TOOL)
    {
        let arguments = Object::or_empty(message.params).read("arguments").unwrap_or_default();
        let mirrored = mirrors
            .iter()
            .filter_map(|it| HeaderName::try_from(&it.header).ok().zip(value(&it.value(&arguments)?)));
        headers.extend(mirrored);
    }
}
