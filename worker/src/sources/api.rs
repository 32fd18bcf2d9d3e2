//! One call to a plain HTTP API, and its response as a tool's result.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri};
use http_body_util::Full;
use mcpq_bus::Handle;
use mcpq_http_client::{HttpClient, read_body};
use mcpq_protocol::{Failure, Json, Outcome, Reason, code};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use url::Url;

use super::instance::CallTrace;
use super::output::Output;
use crate::outbound::{Credentials, ErrorKind, SourceError};

const MAX_REDIRECTS: usize = 5;
const MAX_ERROR_BODY: usize = 16 << 10;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Sends requests to one API, with its credentials.
pub(crate) struct ApiClient {
    http: HttpClient,
    credentials: Arc<Credentials>,
    max_result: usize,
}

pub(crate) struct ApiRequest {
    pub(crate) method: Method,
    pub(crate) url: String,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

pub(crate) struct ApiResponse {
    pub(crate) status: StatusCode,
    media_type: Option<String>,
    /// `None` if it is larger than `max_result`.
    pub(crate) body: Option<Bytes>,
}

/// Text as part of a URL, in which it can be nothing but text.
pub(crate) fn escape(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Refuses a value for a path that would drop a segment or climb out of one, even once it is decoded.
pub(crate) fn check_segment(name: &str, value: &str) -> Result<(), String> {
    match value.is_empty() || value.split(['/', '\\']).any(|part| matches!(part, "." | "..")) {
        true => Err(format!("{name} goes in a path, and cannot be empty, `.` or `..`")),
        false => Ok(()),
    }
}

/// A scalar as it is written in a URL, a header or a command: a string bare, anything else as JSON.
pub(crate) fn text_of(value: &Json) -> String {
    value.read().unwrap_or_else(|| value.as_str().into())
}

pub(crate) fn header_value(name: &str, text: &str) -> Result<HeaderValue, String> {
    HeaderValue::try_from(text)
        .map_err(|_| format!("{name} goes in a header, and cannot hold a line break or control character"))
}

/// The result for arguments that fit the schema, and still cannot be sent.
pub(crate) fn refusal(cause: String) -> Outcome {
    Outcome::Result(Output::from(cause).into_result(true))
}

impl ApiRequest {
    pub(crate) fn new(method: Method, url: String) -> Self {
        Self { method, url, headers: HeaderMap::new(), body: Bytes::new() }
    }
}

impl ApiClient {
    pub(crate) fn new(credentials: Arc<Credentials>, max_result: usize) -> Self {
        Self { http: HttpClient::pooled(), credentials, max_result }
    }

    /// Sends a request for a call, with the server's credentials, the caller's own, and the trace context.
    pub(crate) async fn send_for(
        &self,
        mut request: ApiRequest,
        call: &Handle,
        trace: &CallTrace,
    ) -> Result<ApiResponse, SourceError> {
        for (name, value) in trace.context.iter().flat_map(|context| context.entries()) {
            HeaderValue::try_from(value).ok().map(|value| request.headers.insert(name, value));
        }
        self.send(request, Some(&call.call().caller.forwarded)).await
    }

    /// With `forwarded`, credentials are sent, but only as long as redirects stay on the first origin.
    pub(crate) async fn send(
        &self,
        mut request: ApiRequest,
        mut forwarded: Option<&[(String, String)]>,
    ) -> Result<ApiResponse, SourceError> {
        let unusable = || SourceError::new(ErrorKind::Refused, "the request's URL is not valid");
        let mut url = Url::parse(&request.url).map_err(|_| unusable())?;
        for hop in 0.. {
            url.set_fragment(None);
            let uri: Uri = url.as_str().parse().map_err(|_| unusable())?;
            let build = || {
                let mut hop = Request::new(Full::new(request.body.clone()));
                *hop.method_mut() = request.method.clone();
                *hop.uri_mut() = uri.clone();
                *hop.headers_mut() = request.headers.clone();
                hop
            };
            let response = match forwarded {
                Some(forwarded) => self.credentials.send(&self.http, forwarded, build).await,
                None => self.http.send(build()).await.map_err(SourceError::from),
            };
            // Whatever becomes of a later hop, the first was acted on.
            let response = response
                .map_err(|error| if hop > 0 { SourceError::new(ErrorKind::Sent, error) } else { error })?;
            let (status, header) = (response.status(), |name| response.headers().get(name)?.to_str().ok());
            let next = header(LOCATION)
                .filter(|_| status.is_redirection() && hop < MAX_REDIRECTS)
                .and_then(|location| url.join(location).ok());
            let repeats = matches!(status, StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT)
                || request.method.is_safe();
            let is_followed = |next: &Url| {
                (request.method.is_safe() || next.origin() == url.origin())
                    && (repeats || status == StatusCode::SEE_OTHER)
            };
            let Some(next) = next.filter(is_followed) else {
                let media_type = header(CONTENT_TYPE).map(String::from);
                return Ok(ApiResponse {
                    status,
                    media_type,
                    body: read_body(response.into_body(), self.max_result).await?,
                });
            };
            if !repeats {
                (request.method, request.body) = (Method::GET, Bytes::new());
            }
            if next.origin() != url.origin() {
                (forwarded, request.headers) = (None, HeaderMap::new());
            }
            url = next;
        }
        unreachable!("the last hop follows no redirect")
    }
}

impl ApiResponse {
    fn output(&self) -> Result<Result<Output, String>, Failure> {
        let body = self.body.as_ref().ok_or_else(|| {
            Failure::maybe_run(Reason::TooLarge, "the API's response is larger than max_result")
        })?;
        let status = format!("HTTP {}", self.status);
        Ok(match self.status.is_success() {
            true if body.is_empty() => Ok(status.into()),
            true => Ok(Output::of_bytes(self.media_type.as_deref(), body)),
            false => {
                Err(format!("{status}\n{}", String::from_utf8_lossy(&body[..body.len().min(MAX_ERROR_BODY)]))
                    .trim_end()
                    .into())
            }
        })
    }

    /// An API's error is a result that a model can read.
    pub(crate) fn into_result(self) -> Outcome {
        match self.output() {
            Ok(Ok(output)) => Outcome::Result(output.into_result(false)),
            Ok(Err(error)) => refusal(error),
            Err(failure) => failure.into(),
        }
    }

    pub(crate) fn into_contents(self, uri: &str, call: &Handle) -> Outcome {
        match self.output() {
            Ok(Ok(output)) => Outcome::Result(output.into_contents(uri, self.media_type.as_deref())),
            Ok(Err(_)) if self.status == StatusCode::NOT_FOUND => mcpq_protocol::Error::ResourceNotFound {
                uri: uri.into(),
                revision: call.call().caller.revision,
            }
            .into(),
            Ok(Err(error)) => Outcome::Error(Json::of(&json!({ "code": code::INTERNAL, "message": error }))),
            Err(failure) => failure.into(),
        }
    }
}
