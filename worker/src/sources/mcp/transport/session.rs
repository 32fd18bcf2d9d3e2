//! A session of Streamable HTTP: its id, its streams, and finding out that the server has forgotten it.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use mcpq_http_client::{Body, next_chunk};
use mcpq_protocol::{Era, Revision, headers};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::endpoint::{EVENT_STREAM, Endpoint, is_event_stream};
use super::events::{Events, StreamEnd};
use super::rejected::Rejected;
use crate::outbound::{Backoff, ErrorKind, Rejection, SourceError};
use crate::sources::mcp::channel::RpcChannel;

pub(super) const JSON_OR_EVENT_STREAM: HeaderValue =
    HeaderValue::from_static("application/json, text/event-stream");
pub(super) const SESSION: HeaderName = HeaderName::from_static(headers::SESSION);
const REVISION: HeaderName = HeaderName::from_static(headers::REVISION);
const LAST_EVENT_ID: HeaderName = HeaderName::from_static(headers::LAST_EVENT_ID);

/// For the small exchanges that nothing depends on.
pub(super) const BEST_EFFORT_TIMEOUT: Duration = Duration::from_secs(1);
/// Before a request's stream is resumed, unless the server has named a time.
const DEFAULT_RESUME_PAUSE: Duration = Duration::from_millis(100);
/// Between two GET streams, however short a time the server names.
const MIN_REOPEN_PAUSE: Duration = Duration::from_millis(500);

/// Shared with the task that reads the GET stream.
pub(super) struct Session {
    pub(super) endpoint: Endpoint,
    pub(super) id: OnceLock<HeaderValue>,
    pub(super) revision: OnceLock<Revision>,
}

/// What a stream has said about taking it up again.
#[derive(Default)]
struct Resumption {
    last_event: Option<String>,
    retry: Option<Duration>,
}

impl Resumption {
    fn note(&mut self, id: Option<String>, retry_ms: Option<u64>) {
        self.last_event = id.or(self.last_event.take());
        self.retry = retry_ms.map(Duration::from_millis).or(self.retry);
    }
}

impl Session {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, id: OnceLock::new(), revision: OnceLock::new() }
    }

    pub(super) fn add_headers(
        &self,
        headers: &mut HeaderMap,
        accept: HeaderValue,
        revision: Option<Revision>,
    ) {
        headers.insert(ACCEPT, accept);
        if let Some(id) = self.id.get() {
            headers.append(SESSION, id.clone());
        }
        if let Some(revision) = revision {
            headers.append(REVISION, HeaderValue::from_static(revision.as_str()));
        }
    }

    /// Reads a response whose status is no success. It may still hold the server's answer to the request.
    pub(super) async fn read_rejection(
        &self,
        response: Response<Body>,
        request_id: Option<u64>,
        channel: &Arc<RpcChannel>,
    ) -> Result<(), SourceError> {
        let rejected = Rejected::read(response, &self.endpoint).await;
        let add_headers = |headers: &mut HeaderMap| {
            self.add_headers(headers, JSON_OR_EVENT_STREAM, channel.revision.get().copied());
        };
        if self.id.get().is_some()
            && rejected.means_forgotten_session(&self.endpoint, channel, add_headers).await
        {
            let cause = "the server has forgotten the session";
            channel.mark_closed(cause);
            return Err(SourceError::new(ErrorKind::Unsent, cause));
        }
        let outcome = rejected.into_outcome(request_id)?;
        if let Some(id) = request_id {
            channel.resolve(id, outcome);
        }
        Ok(())
    }

    /// Opens the GET stream or, with `last_event`, resumes the stream that it came on.
    async fn open_stream(&self, last_event: Option<&str>) -> Result<Body, SourceError> {
        let add_headers = |headers: &mut HeaderMap| {
            self.add_headers(headers, EVENT_STREAM, self.revision.get().copied());
            if let Some(id) = last_event
                && let Ok(id) = HeaderValue::try_from(id)
            {
                headers.append(LAST_EVENT_ID, id);
            }
        };
        let response = self.endpoint.send(Method::GET, Bytes::new(), add_headers).await?;
        if !response.status().is_success() {
            return Err(Rejection::of(&response).into());
        }
        if !is_event_stream(&response) {
            return Err(SourceError::new(ErrorKind::Refused, "the server offers no event stream"));
        }
        Ok(response.into_body())
    }

    /// Reads a request's stream up to its response, resuming it where the server gave event ids.
    pub(super) async fn read_stream(
        &self,
        mut body: Body,
        id: u64,
        channel: &Arc<RpcChannel>,
    ) -> Result<(), SourceError> {
        let mut resumption = Resumption::default();
        loop {
            let mut events = Events::new(body, &channel.profile.limits);
            let end = loop {
                let event = match events.next().await {
                    Ok(event) => event,
                    Err(end) => break end,
                };
                if event.is_message() {
                    channel.receive(&event.data, Some(id));
                    if !channel.is_pending(id) {
                        if let Some(rest) = events.body {
                            drain(rest);
                        }
                        return Ok(());
                    }
                }
                resumption.note(event.id, event.retry_ms);
            };
            if matches!(end, StreamEnd::TooLarge) {
                channel.resolve_as_too_large(id);
                return Ok(());
            }
            let interrupted = SourceError::new(ErrorKind::Sent, &end);
            if resumption.last_event.is_none() || channel.era() != Some(Era::Handshake) {
                return Err(interrupted);
            }
            tokio::time::sleep(resumption.retry.unwrap_or(DEFAULT_RESUME_PAUSE)).await;
            body = self.open_stream(resumption.last_event.as_deref()).await.map_err(|_| interrupted)?;
        }
    }

    /// Keeps the GET stream open, if the server has one. Drops `opened` after the first attempt.
    pub(super) async fn read_unsolicited(
        self: Arc<Self>,
        channel: Weak<RpcChannel>,
        opened: oneshot::Sender<()>,
    ) {
        let mut stream = self.open_stream(None).await;
        drop(opened);
        if let Err(error) = &stream
            && matches!(error.kind, ErrorKind::Refused | ErrorKind::Unauthorized)
        {
            return;
        }
        let mut resumption = Resumption::default();
        let mut backoff = Backoff::default();
        loop {
            let pause = match stream {
                Ok(body) => {
                    let since = Instant::now();
                    read_to_end(body, &channel, &mut resumption).await;
                    let usual = backoff.pause_after_stream(since.elapsed());
                    match (resumption.retry, &resumption.last_event) {
                        // The server means to be polled, and keeps what comes in between.
                        (Some(retry), Some(_)) => retry.max(MIN_REOPEN_PAUSE),
                        (retry, _) => usual.max(retry.unwrap_or_default()),
                    }
                }
                Err(error) => backoff.next_pause().max(error.retry_after().unwrap_or_default()),
            };
            tokio::time::sleep(pause).await;
            stream = self.open_stream(resumption.last_event.as_deref()).await;
            if stream.is_err() {
                resumption.last_event = None;
            }
            // Changes may have gone unheard. Listing also finds out whether the session is still there.
            if resumption.last_event.is_none()
                && let Some(channel) = channel.upgrade()
            {
                channel.context.lists_changed.announce_all();
            }
        }
    }
}

/// Passes on the messages of a GET stream.
async fn read_to_end(body: Body, channel: &Weak<RpcChannel>, resumption: &mut Resumption) {
    let Some(limits) = channel.upgrade().map(|channel| channel.profile.limits.clone()) else { return };
    let mut events = Events::new(body, &limits);
    while let Ok(event) = events.next().await {
        let Some(channel) = channel.upgrade() else { return };
        if event.is_message() {
            channel.receive(&event.data, None);
        }
        resumption.note(event.id, event.retry_ms);
    }
}

/// Reads a body to its end in the background, so that its connection can be used again.
pub(super) fn drain(mut body: Body) {
    let mut rest = Box::pin(async move { while let Ok(Some(_)) = next_chunk(&mut body).await {} });
    let has_ended = rest.as_mut().now_or_never().is_some();
    if !has_ended {
        tokio::spawn(tokio::time::timeout(BEST_EFFORT_TIMEOUT, rest));
    }
}
