//! Streamable HTTP, in both eras: a POST for each message, answered by JSON or by a stream of its own.
//!
//! Rejections and streamed responses are boxed, so that they do not enlarge the future of every request.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use hyper::body::Incoming;
use mcpq_http_client::{next_chunk, read_body};
use mcpq_protocol::{Era, Json, Message, Object, Outcome, Revision, headers, method};
use serde_json::Value;
use tokio::sync::oneshot;

use super::endpoint::{EVENT_STREAM, Endpoint, is_event_stream, rejection};
use super::events::{Events, StreamEnd};
use crate::outbound::{ErrorKind, SourceError};
use crate::sources::mcp::channel::{Outgoing, RpcChannel, Transport};

const JSON_OR_EVENT_STREAM: HeaderValue = HeaderValue::from_static("application/json, text/event-stream");
const SESSION: HeaderName = HeaderName::from_static(headers::SESSION);
const REVISION: HeaderName = HeaderName::from_static(headers::REVISION);
const METHOD: HeaderName = HeaderName::from_static(headers::METHOD);
const NAME: HeaderName = HeaderName::from_static(headers::NAME);
const LAST_EVENT_ID: HeaderName = HeaderName::from_static(headers::LAST_EVENT_ID);

const MAX_ERROR_BODY: usize = 1 << 20;
/// For the small exchanges that nothing depends on.
const BEST_EFFORT_TIMEOUT: Duration = Duration::from_secs(1);
/// Before a request's stream is resumed, unless the server has named a time.
const DEFAULT_RESUME_PAUSE: Duration = Duration::from_millis(100);
/// Before the GET stream is opened again.
const REOPEN_PAUSE: Duration = Duration::from_secs(1);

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
        let session = &self.0;
        let line = std::mem::take(&mut message.line);
        let revision = if message.method == method::DISCOVER {
            Some(Era::Stateless.latest())
        } else {
            channel.revision.get().copied()
        };
        let add_headers = |headers: &mut HeaderMap| {
            session.add_headers(headers, JSON_OR_EVENT_STREAM, revision);
            add_trace_headers(headers, &message);
            if revision.is_some_and(|revision| revision.era() == Era::Stateless) && message.id.is_some() {
                add_mirrored_headers(headers, &message, channel);
            }
        };
        let response = session.endpoint.send(Method::POST, line.into(), add_headers).await?;
        if !response.status().is_success() {
            return Box::pin(session.read_rejection(response, message.id, channel)).await;
        }
        if message.method == method::INITIALIZE
            && let Some(session_id) = response.headers().get(SESSION)
        {
            let _ = session.id.set(session_id.clone());
        }
        let Some(id) = message.id else {
            drain(response.into_body());
            return Ok(());
        };
        // Some servers stream a `subscriptions/listen` as lines of JSON, which `Events` reads too.
        if is_event_stream(&response) || message.method == method::LISTEN {
            return Box::pin(session.read_stream(response.into_body(), id, channel)).await;
        }
        match read_body(response.into_body(), channel.profile.max_result).await? {
            Some(body) => {
                channel.receive(&body, Some(id));
            }
            None => channel.resolve_as_too_large(id),
        }
        if channel.is_pending(id) {
            return Err(SourceError::new(ErrorKind::Sent, "the server's answer is no JSON-RPC response"));
        }
        Ok(())
    }

    async fn listen(&self, channel: &Arc<RpcChannel>) {
        let session = &self.0;
        if let Some(revision) = channel.revision.get() {
            let _ = session.revision.set(*revision);
        }
        let (opened, open) = oneshot::channel();
        channel.spawn(session.clone().read_unsolicited(Arc::downgrade(channel), opened));
        // What a server announces before the stream is open is lost. Some hold back its headers, though.
        let _ = tokio::time::timeout(BEST_EFFORT_TIMEOUT, open).await;
    }

    fn cancels_by_closing(&self) -> bool {
        true
    }

    async fn close(&self) {
        let session = &self.0;
        if session.id.get().is_none() {
            return;
        }
        let add_headers = |headers: &mut HeaderMap| {
            session.add_headers(headers, JSON_OR_EVENT_STREAM, session.revision.get().copied());
        };
        let delete = session.endpoint.send(Method::DELETE, Bytes::new(), add_headers);
        let _ = tokio::time::timeout(BEST_EFFORT_TIMEOUT, delete).await;
    }
}

impl Session {
    fn add_headers(&self, headers: &mut HeaderMap, accept: HeaderValue, revision: Option<Revision>) {
        headers.insert(ACCEPT, accept);
        if let Some(id) = self.id.get() {
            headers.append(SESSION, id.clone());
        }
        if let Some(revision) = revision {
            headers.append(REVISION, HeaderValue::from_static(revision.as_str()));
        }
    }

    /// Reads a response whose status is no success. It may still hold the server's answer to the request.
    async fn read_rejection(
        &self,
        response: Response<Incoming>,
        request_id: Option<u64>,
        channel: &Arc<RpcChannel>,
    ) -> Result<(), SourceError> {
        let status = response.status();
        let body = read_body(response.into_body(), MAX_ERROR_BODY).await.ok().flatten().unwrap_or_default();
        let text = String::from_utf8_lossy(&body);
        // The specification says 404. Servers built from the SDKs' examples say 400, and why.
        let is_forgotten = status == StatusCode::NOT_FOUND
            || (status == StatusCode::BAD_REQUEST && text.to_lowercase().contains("session"));
        if is_forgotten && self.id.get().is_some() {
            let cause = "the server has forgotten the session";
            channel.mark_closed(cause);
            return Err(SourceError::new(ErrorKind::Unsent, cause));
        }
        let is_about_credentials = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN);
        if !is_about_credentials
            && let Some(id) = request_id
            && let Some(error) = error_for_request(&text, id)
        {
            channel.resolve(id, Outcome::Error(error));
            return Ok(());
        }
        Err(rejection(status))
    }

    /// Opens the GET stream or, with `last_event`, resumes the stream that it came on.
    async fn open_stream(&self, last_event: Option<&str>) -> Result<Incoming, SourceError> {
        let add_headers = |headers: &mut HeaderMap| {
            self.add_headers(headers, EVENT_STREAM, self.revision.get().copied());
            if let Some(id) = last_event
                && let Ok(id) = HeaderValue::try_from(id)
            {
                headers.append(LAST_EVENT_ID, id);
            }
        };
        let response = self.endpoint.send(Method::GET, Bytes::new(), add_headers).await?;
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
        id: u64,
        channel: &Arc<RpcChannel>,
    ) -> Result<(), SourceError> {
        let mut last_event: Option<String> = None;
        let mut pause = DEFAULT_RESUME_PAUSE;
        loop {
            let mut events = Events::new(body, channel.profile.max_result);
            let end = loop {
                let event = match events.next().await {
                    Ok(event) => event,
                    Err(end) => break end,
                };
                if event.is_message() {
                    let is_json_rpc = channel.receive(&event.data, Some(id));
                    if is_json_rpc && !channel.is_pending(id) {
                        drain(events.body);
                        return Ok(());
                    }
                }
                last_event = event.id.or(last_event);
                pause = event.retry_ms.map_or(pause, Duration::from_millis);
            };
            if matches!(end, StreamEnd::TooLarge) {
                channel.resolve_as_too_large(id);
                return Ok(());
            }
            let interrupted = SourceError::new(ErrorKind::Sent, &end);
            let can_resume = last_event.is_some() && channel.era() == Some(Era::Handshake);
            if !can_resume {
                return Err(interrupted);
            }
            tokio::time::sleep(pause).await;
            body = self.open_stream(last_event.as_deref()).await.map_err(|_| interrupted)?;
        }
    }

    /// Keeps the GET stream open, if the server has one. Drops `opened` after the first attempt.
    async fn read_unsolicited(self: Arc<Self>, channel: Weak<RpcChannel>, opened: oneshot::Sender<()>) {
        let Some(limit) = channel.upgrade().map(|channel| channel.profile.max_result) else { return };
        let mut stream = self.open_stream(None).await;
        drop(opened);
        if let Err(error) = &stream
            && matches!(error.kind, ErrorKind::Refused | ErrorKind::Unauthorized)
        {
            return;
        }
        loop {
            let mut last_event: Option<String> = None;
            if let Ok(body) = stream {
                let mut events = Events::new(body, limit);
                while let Ok(event) = events.next().await {
                    let Some(channel) = channel.upgrade() else { break };
                    if event.is_message() {
                        channel.receive(&event.data, None);
                    }
                    last_event = event.id.or(last_event);
                }
            }
            tokio::time::sleep(REOPEN_PAUSE).await;
            // Changes may have gone unheard. Listing also finds out whether the session is still there.
            if let Some(channel) = channel.upgrade() {
                channel.context.lists_changed.notify_one();
            }
            stream = self.open_stream(last_event.as_deref()).await;
        }
    }
}

/// The `error` in `text`, if that is a JSON-RPC response to the request with this id.
fn error_for_request(text: &str, id: u64) -> Option<Json> {
    let Ok(Message::Response(response)) = Message::parse(text) else { return None };
    if response.id?.as_number() != Some(id) {
        return None;
    }
    response.body.err()
}

/// Reads a body to its end in the background, so that its connection can be used again.
fn drain(mut body: Incoming) {
    let mut rest = Box::pin(async move { while let Ok(Some(_)) = next_chunk(&mut body).await {} });
    let has_ended = rest.as_mut().now_or_never().is_some();
    if !has_ended {
        tokio::spawn(tokio::time::timeout(BEST_EFFORT_TIMEOUT, rest));
    }
}

fn add_trace_headers(headers: &mut HeaderMap, message: &Outgoing<'_>) {
    let Some(trace) = message.trace else { return };
    for (name, value) in trace.entries() {
        if let Ok(value) = HeaderValue::try_from(value) {
            headers.append(HeaderName::from_static(name), value);
        }
    }
}

/// Repeats the method, the name and the marked arguments in headers, as 2026-07-28 requires.
fn add_mirrored_headers(headers: &mut HeaderMap, message: &Outgoing<'_>, channel: &RpcChannel) {
    append_encoded(headers, METHOD, message.method);
    let Some(subject) = message.subject else { return };
    if method::subject_key(message.method).is_none() {
        return;
    }
    append_encoded(headers, NAME, subject);
    if message.method != method::CALL_TOOL {
        return;
    }
    let mirrors_by_tool = channel.profile.mirrors.read();
    let Some(mirrors) = mirrors_by_tool.get(subject) else { return };
    let arguments: Value = Object::or_empty(message.params).read("arguments").unwrap_or_default();
    for mirror in mirrors {
        if let Ok(name) = HeaderName::try_from(&mirror.header)
            && let Some(text) = mirror.value(&arguments)
        {
            append_encoded(headers, name, &text);
        }
    }
}

fn append_encoded(headers: &mut HeaderMap, name: HeaderName, text: &str) {
    if let Ok(value) = HeaderValue::try_from(&*headers::encode(text)) {
        headers.append(name, value);
    }
}
