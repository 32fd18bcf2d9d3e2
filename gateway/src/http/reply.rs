//! The shapes of response that the gateway sends.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream;
use futures_util::{Stream, StreamExt};
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderName, HeaderValue, StatusCode};
use mcpq_protocol::{Error, Failure, Id, Reason, message, sse};

pub(crate) fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response
}

pub(crate) fn method_not_allowed(allowed: &'static str) -> Response {
    let mut response = empty(StatusCode::METHOD_NOT_ALLOWED);
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}

pub(crate) fn json(status: StatusCode, text: String) -> Response {
    let mut response = Response::new(text.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// The answer to a request that is turned away as a whole.
pub(crate) fn refusal(id: Option<&Id>, error: &Error) -> Response {
    // With no request to answer, only the status can say that something went wrong.
    let status = match StatusCode::from_u16(error.http_status()) {
        Ok(StatusCode::OK) if error.label() == "denied" => StatusCode::FORBIDDEN,
        Ok(StatusCode::OK) if matches!(error, Error::Failed(_)) => StatusCode::SERVICE_UNAVAILABLE,
        Ok(StatusCode::OK) | Err(_) => StatusCode::BAD_REQUEST,
        Ok(status) => status,
    };
    let mut response = json(status, message::response(id, Err(&error.to_json())));
    add_advice(&mut response, error);
    response
}

/// Marks a response that needs `WWW-Authenticate`, which only the router can write.
#[derive(Clone)]
pub(crate) struct Challenge(pub(crate) Error);

/// Says when to come back, if `error` is a rate limit's, or with what, if it is about the credential.
pub(crate) fn add_advice(response: &mut Response, error: &Error) {
    if matches!(error, Error::Unauthenticated(_) | Error::InsufficientScope(_)) {
        response.extensions_mut().insert(Challenge(error.clone()));
    }
    if let Error::Failed(Failure { reason: Reason::RateLimited, retry_after: Some(wait), .. }) = error {
        let seconds_rounded_up = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
        response.headers_mut().insert(RETRY_AFTER, seconds_rounded_up.max(1).into());
    }
}

/// An event stream that is complete already.
pub(crate) fn events(body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-transform"));
    response
}

/// An event stream that proxies pass on at once, and never find silent for longer than `keep_alive`.
pub(crate) fn stream(frames: impl Stream<Item = String> + Send + 'static, keep_alive: Duration) -> Response {
    // If nothing is ready at the start, a comment goes first: some proxies hold headers until there is a
    // body.
    let frames = stream::unfold((frames.boxed(), Duration::ZERO), move |(mut frames, wait)| async move {
        let frame = match tokio::time::timeout(wait, frames.next()).await {
            Ok(frame) => Bytes::from(frame?),
            Err(_) => Bytes::from_static(sse::KEEP_ALIVE.as_bytes()),
        };
        Some((Ok::<_, Infallible>(frame), (frames, keep_alive)))
    });
    let mut response = events(Body::from_stream(frames));
    response
        .headers_mut()
        .insert(HeaderName::from_static("x-accel-buffering"), HeaderValue::from_static("no"));
    response
}
