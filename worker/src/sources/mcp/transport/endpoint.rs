//! A remote server's URL and credentials, which go nowhere else.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::Full;
use hyper::body::Incoming;
use mcpq_config::Remote;
use mcpq_http_client::HttpClient;
use parking_lot::RwLock;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::outbound::{ErrorKind, SourceError, basic};
use crate::sources::instance::InstanceContext;
use crate::sources::mcp::profile::ServerProfile;

const MAX_REDIRECTS: usize = 3;

pub(super) const JSON: HeaderValue = HeaderValue::from_static("application/json");
pub(super) const EVENT_STREAM: HeaderValue = HeaderValue::from_static("text/event-stream");

pub(crate) struct Endpoint {
    client: HttpClient,
    /// Follows redirects, so that only the first request pays for one.
    target: RwLock<(Url, Uri)>,
    /// From a user and password in the URL.
    basic: Option<HeaderValue>,
    profile: Arc<ServerProfile>,
    context: Arc<InstanceContext>,
}

impl Endpoint {
    pub(crate) fn new(
        remote: &Remote,
        profile: &Arc<ServerProfile>,
        context: &Arc<InstanceContext>,
    ) -> Result<Self, SourceError> {
        let url = remote.url.expose();
        let [user, password] = [url.username(), url.password().unwrap_or_default()]
            .map(|part| percent_decode_str(part).collect::<Vec<_>>());
        let basic = basic(&user, &password).filter(|_| !user.is_empty());
        Ok(Self {
            client: HttpClient::pooled(),
            target: RwLock::new(target(url.clone())?),
            basic,
            profile: profile.clone(),
            context: context.clone(),
        })
    }

    /// Moves to `reference`, if it has the same origin.
    pub(super) fn move_to(&self, reference: &str) -> Result<(), SourceError> {
        let mut current = self.target.write();
        let next = current.0.join(reference).ok().filter(|next| next.origin() == current.0.origin());
        let foreign = || {
            SourceError::new(
                ErrorKind::Refused,
                "the server points to another origin; if that is right, make it the `url`",
            )
        };
        *current = target(next.ok_or_else(foreign)?)?;
        Ok(())
    }

    /// Sends a request with the configured headers, and those that `decorate` adds.
    pub(super) async fn send(
        &self,
        method: Method,
        body: Bytes,
        decorate: impl Fn(&mut HeaderMap),
    ) -> Result<Response<Incoming>, SourceError> {
        let build = || {
            let mut request = Request::new(Full::new(body.clone()));
            (*request.method_mut(), *request.uri_mut()) = (method.clone(), self.target.read().1.clone());
            let headers = request.headers_mut();
            headers.reserve(12);
            headers.extend(self.basic.clone().map(|basic| (AUTHORIZATION, basic)));
            headers.extend((method == Method::POST).then_some((CONTENT_TYPE, JSON)));
            decorate(headers);
            request
        };
        for _ in 0..=MAX_REDIRECTS {
            let response =
                self.profile.credentials.send(&self.client, &self.context.forwarded, &build).await?;
            // After a 303 the request has been acted on, so it is not sent again.
            let moved = response.status().is_redirection() && response.status() != StatusCode::SEE_OTHER;
            match response.headers().get(LOCATION).filter(|_| moved).and_then(|it| it.to_str().ok()) {
                Some(location) => self.move_to(location)?,
                None => return Ok(response),
            }
        }
        Err(SourceError::new(ErrorKind::Refused, "the server redirects in a loop"))
    }
}

fn target(mut url: Url) -> Result<(Url, Uri), SourceError> {
    let _ = (url.set_username(""), url.set_password(None), url.set_fragment(None));
    let uri = url
        .as_str()
        .parse()
        .map_err(|cause| SourceError::new(ErrorKind::Refused, format!("the URL cannot be used: {cause}")))?;
    Ok((url, uri))
}

pub(super) fn is_event_stream(response: &Response<Incoming>) -> bool {
    let kind = response.headers().get(CONTENT_TYPE).map_or(&b""[..], HeaderValue::as_bytes);
    kind.get(..EVENT_STREAM.len()).is_some_and(|kind| kind.eq_ignore_ascii_case(EVENT_STREAM.as_bytes()))
}

/// What a status that is no success says about the request.
pub(super) fn rejection(status: StatusCode) -> SourceError {
    let kind = match status.as_u16() {
        401 | 403 => ErrorKind::Unauthorized,
        408 | 425 | 429 => ErrorKind::Unsent,
        400..500 => ErrorKind::Refused,
        // A proxy gives 502, 503 and 504 also for a request that the server did run.
        _ => ErrorKind::Sent,
    };
    SourceError::new(kind, format!("the server answered HTTP {status}"))
}
