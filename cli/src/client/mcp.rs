//! The client's side of Streamable HTTP, in either era. It moves on by itself when a gateway is lost:
//! it resumes streams, opens a forgotten session again, and never sends a call twice.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use mcpq_protocol::headers::{self, Mirror};
use mcpq_protocol::sse::Decoder;
use mcpq_protocol::{Failure, Json, ListKind, Message, Object, Reason, message, meta, method};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::request::{self, MAX_BODY};
use crate::error::Error;

const PAUSE: Duration = Duration::from_millis(250);

/// Takes each message from the server.
pub(crate) type Sink<'a> = &'a (dyn Fn(Message) + Sync);

pub(crate) struct McpClient {
    uri: Uri,
    headers: HeaderMap,
    /// How long to go on trying to reach a gateway.
    patience: Duration,
    state: Mutex<State>,
    reopening: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    session: Option<HeaderValue>,
    revision: Option<String>,
    /// What it takes to make a new session like this one: the handshake first, then the level and subscriptions.
    replay: BTreeMap<String, Message>,
    mirrors: HashMap<String, Vec<Mirror>>,
}

impl McpClient {
    /// Each of `headers` is `Name: value`.
    pub(crate) fn new(url: &str, headers: &[String], patience: Duration) -> Result<Self, Error> {
        let uri = url
            .parse()
            .ok()
            .filter(|uri: &Uri| uri.scheme().is_some())
            .ok_or_else(|| Error::Usage("--url must begin http:// or https://".into()))?;
        let header = |text: &String| {
            let (name, value) = text.split_once(':')?;
            HeaderName::try_from(name.trim()).ok().zip(HeaderValue::try_from(value.trim()).ok())
        };
        let mut headers: HeaderMap = headers
            .iter()
            .map(header)
            .collect::<Option<_>>()
            .ok_or_else(|| Error::Usage("a --header is `Name: value`".into()))?;
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(ACCEPT, HeaderValue::from_static("application/json, text/event-stream"));
        Ok(Self { uri, headers, patience, state: Mutex::default(), reopening: Default::default() })
    }

    /// Sends a message, and gives `sink` all that comes back. A request always gets one response.
    pub(crate) async fn send(&self, message: &Message, sink: Sink<'_>) {
        if let (Err(failure), Message::Request(request)) = (self.exchange(message, sink, true).await, message)
        {
            let body = Err(mcpq_protocol::Error::from(failure).to_json());
            sink(Message::Response(message::Response { id: Some(request.id.clone()), body }));
        }
    }

    /// Reads the session's own stream, for as long as the server has one.
    pub(crate) async fn listen(&self, sink: Sink<'_>) {
        loop {
            let session = self.state.lock().session.clone();
            match request::send(Method::GET, &self.uri, self.headers_for(None), "".into()).await {
                Ok(response) if response.status() == StatusCode::NOT_FOUND && session.is_some() => {
                    self.reopen(session).await
                }
                Ok(response) if response.status().is_client_error() => return,
                Ok(response) => drop(read(response, sink, &mut None).await),
                Err(_) => {}
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub(crate) async fn close(&self) {
        if self.state.lock().session.is_some() {
            let _ = tokio::time::timeout(
                4 * PAUSE,
                request::send(Method::DELETE, &self.uri, self.headers_for(None), "".into()),
            )
            .await;
        }
    }

    async fn exchange(&self, message: &Message, sink: Sink<'_>, mut may_reopen: bool) -> Result<(), Failure> {
        let request = if let Message::Request(request) = message { Some(request) } else { None };
        let is_listen = request.is_some_and(|it| it.method == method::LISTEN);
        let is_harmless = request.is_none_or(|it| {
            is_listen
                || ListKind::listed_by(&it.method).is_some()
                || [method::INITIALIZE, method::DISCOVER, method::PING].contains(&&*it.method)
        });
        let noted = |reply: Message| match reply {
            // A gateway that drains ends a subscription in good order, and the next one is to carry it on.
            Message::Response(response) if is_listen && response.body.is_ok() => {}
            Message::Response(mut response) => {
                response.id = response.id.or(request.map(|it| it.id.clone()));
                response.body.as_ref().inspect(|result| self.note(message, result)).ok();
                sink(Message::Response(response));
            }
            other => sink(other),
        };
        let (mut last_event, mut since) = (None::<String>, Instant::now());
        loop {
            let mut headers = self.headers_for(Some(message));
            let session = headers.get(headers::SESSION).cloned();
            headers.extend(
                last_event
                    .as_ref()
                    .and_then(|id| id.try_into().ok())
                    .map(|id| (HeaderName::from_static(headers::LAST_EVENT_ID), id)),
            );
            let (verb, body) = if last_event.is_some() {
                (Method::GET, String::new())
            } else {
                (Method::POST, message.to_line())
            };
            let (cause, may_have_arrived) = match request::send(verb, &self.uri, headers, body.into()).await {
                Err(unanswered) => (unanswered.to_string(), unanswered.may_have_arrived()),
                Ok(response)
                    if response.status() == StatusCode::NOT_FOUND
                        && session.is_some()
                        && last_event.is_none()
                        && std::mem::take(&mut may_reopen) =>
                {
                    Box::pin(self.reopen(session)).await;
                    continue;
                }
                Ok(response) if response.status().is_client_error() && last_event.is_some() => {
                    return Err(Failure::maybe_run(
                        Reason::OutcomeUnknown,
                        "the connection broke, and the call's stream is gone",
                    ));
                }
                Ok(response) if response.status().is_server_error() => {
                    (format!("HTTP {}", response.status()), true)
                }
                Ok(response) => {
                    let status = response.status();
                    if let Some(session) = response.headers().get(headers::SESSION) {
                        self.state.lock().session = Some(session.clone());
                    }
                    let answered = read(response, &noted, &mut last_event).await;
                    match status.is_success() {
                        success if request.is_none() || answered && !(is_listen && success) => return Ok(()),
                        true => since = Instant::now(),
                        false => return Err(Failure::not_run(Reason::Unavailable, format!("HTTP {status}"))),
                    }
                    ("the connection broke".into(), true)
                }
            };
            let may_have_run = !is_harmless && (may_have_arrived || last_event.is_some());
            if since.elapsed() > self.patience || (may_have_run && last_event.is_none()) {
                return Err(Failure {
                    may_have_run,
                    ..Failure::not_run(
                        if may_have_run { Reason::OutcomeUnknown } else { Reason::Unavailable },
                        cause,
                    )
                });
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Remembers what a successful request has settled.
    fn note(&self, message: &Message, result: &Json) {
        let Message::Request(request) = message else { return };
        let (mut state, result) = (self.state.lock(), Object::or_empty(Some(result)));
        let uri = || {
            format!(
                "resource {}",
                Object::or_empty(request.params.as_ref()).string("uri").unwrap_or_default()
            )
        };
        match &*request.method {
            method::INITIALIZE => {
                state.revision = result.read("protocolVersion");
                state.replay.insert(String::new(), message.clone());
                state.replay.insert(
                    "initialized".into(),
                    Message::Notification(message::Notification {
                        method: method::INITIALIZED.into(),
                        params: None,
                    }),
                );
            }
            method::SET_LEVEL => drop(state.replay.insert("level".into(), message.clone())),
            method::SUBSCRIBE => drop(state.replay.insert(uri(), message.clone())),
            method::UNSUBSCRIBE => drop(state.replay.remove(&uri())),
            "tools/list" => {
                let named = |tool: &Json| Some((tool.object()?.read("name")?, Mirror::declared_by(tool)));
                state
                    .mirrors
                    .extend(result.read::<Vec<Json>>("tools").unwrap_or_default().iter().filter_map(named));
            }
            _ => {}
        }
    }

    async fn reopen(&self, forgotten: Option<HeaderValue>) {
        let _one_at_a_time = self.reopening.lock().await;
        let replay = Some(self.state.lock())
            .filter(|state| state.session == forgotten)
            .map(|state| state.replay.clone());
        for message in replay.unwrap_or_default().values() {
            let _ = self.exchange(message, &drop, false).await;
        }
    }

    fn headers_for(&self, message: Option<&Message>) -> HeaderMap {
        let (state, mut headers) = (self.state.lock(), self.headers.clone());
        let mut set = |name: &str, value: &str| {
            headers.extend(
                HeaderName::try_from(name).ok().zip(HeaderValue::try_from(&*headers::encode(value)).ok()),
            )
        };
        let request = if let Some(Message::Request(request)) = message { Some(request) } else { None };
        let params = Object::or_empty(request.and_then(|it| it.params.as_ref()));
        match (request, params.object(meta::KEY).and_then(|it| it.read::<String>(meta::REVISION))) {
            (Some(request), Some(revision)) => {
                let subject = method::subject_key(&request.method).and_then(|key| params.string(key));
                set(headers::REVISION, &revision);
                set(headers::METHOD, &request.method);
                subject.as_ref().inspect(|subject| set(headers::NAME, subject));
                for mirror in subject.and_then(|tool| state.mirrors.get(&*tool)).into_iter().flatten() {
                    mirror
                        .value(&params.read("arguments").unwrap_or_default())
                        .inspect(|value| set(&mirror.header, value));
                }
            }
            (Some(request), None) if request.method == method::INITIALIZE => {}
            _ => {
                state.revision.as_ref().inspect(|revision| set(headers::REVISION, revision));
                headers.extend(
                    state.session.clone().map(|session| (HeaderName::from_static(headers::SESSION), session)),
                );
            }
        }
        headers
    }
}

/// Gives `sink` the messages of a response, and says whether a JSON-RPC response was among them.
async fn read(response: Response<Incoming>, sink: Sink<'_>, last_event: &mut Option<String>) -> bool {
    let pass = |bytes: &[u8]| {
        let Ok(message) = Message::parse(&String::from_utf8_lossy(bytes)) else { return false };
        let is_response = matches!(message, Message::Response(_));
        sink(message);
        is_response
    };
    if !response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
    {
        return request::read_whole(response).await.is_ok_and(|body| pass(&body));
    }
    let (mut body, mut decoder, mut events) = (response.into_body(), Decoder::new(MAX_BODY), Vec::new());
    while let Some(Ok(frame)) = body.frame().await
        && decoder.feed(&frame.into_data().unwrap_or_default(), &mut events).is_ok()
    {
        for event in events.drain(..) {
            if event.is_message() && pass(&event.data) {
                return true;
            }
            *last_event = event.id.or(last_event.take());
        }
    }
    false
}
