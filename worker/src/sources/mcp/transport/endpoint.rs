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

use crate::outbound::{ErrorKind, SourceError, basic_auth};
use crate::sources::instance::InstanceContext;
use crate::sources::mcp::profile::ServerProfile;

const MAX_REDIRECTS: usize = 3;

const JSON: HeaderValue = HeaderValue::from_static("application/json");
pub(super) const EVENT_STREAM: HeaderValue = HeaderValue::from_static("text/event-stream");

pub(crate) struct Endpoint {
    client: HttpClient,
    /// Follows redirects, so that only the first request pays for one.
    target: RwLock<Target>,
    /// From a user and password in the URL.
    basic_auth: Option<HeaderValue>,
    profile: Arc<ServerProfile>,
    context: Arc<InstanceContext>,
}

/// A URL without user, password or fragment, kept in both forms so that no request has to parse it.
struct Target {
    url: Url,
    uri: Uri,
}

impl Endpoint {
    pub(crate) fn new(
        remote: &Remote,
        profile: &Arc<ServerProfile>,
        context: &Arc<InstanceContext>,
    ) -> Result<Self, SourceError> {
        let url = remote.url.expose();
        let user: Vec<u8> = percent_decode_str(url.username()).collect();
        let password: Vec<u8> = percent_decode_str(url.password().unwrap_or_default()).collect();
        Ok(Self {
            client: HttpClient::pooled(),
            target: RwLock::new(Target::new(url.clone())?),
            basic_auth: if user.is_empty() { None } else { basic_auth(&user, &password) },
            profile: profile.clone(),
            context: context.clone(),
        })
    }

    /// Moves to `reference`, if it has the same origin.
    pub(super) fn move_to(&self, reference: &str) -> Result<(), SourceError> {
        let mut target = self.target.write();
        let next = match target.url.join(reference) {
            Ok(next) if next.origin() == target.url.origin() => next,
            _ => {
                let cause = "the server points to another origin; if that is right, make it the `url`";
                return Err(SourceError::new(ErrorKind::Refused, cause));
            }
        };
        *target = Target::new(next)?;
        Ok(())
    }

    /// Sends a request with the configured headers, and those that `add_headers` adds.
    pub(super) async fn send(
        &self,
        method: Method,
        body: Bytes,
        add_headers: impl Fn(&mut HeaderMap),
    ) -> Result<Response<Incoming>, SourceError> {
        let build = || {
            let mut request = Request::new(Full::new(body.clone()));
            *request.method_mut() = method.clone();
            *request.uri_mut() = self.target.read().uri.clone();
            let headers = request.headers_mut();
            headers.reserve(12);
            if let Some(basic_auth) = &self.basic_auth {
                headers.append(AUTHORIZATION, basic_auth.clone());
            }
            if method == Method::POST {
                headers.append(CONTENT_TYPE, JSON);
            }
            add_headers(headers);
            request
        };
        for _ in 0..=MAX_REDIRECTS {
            let response =
                self.profile.credentials.send(&self.client, &self.context.forwarded, &build).await?;
            match redirect_location(&response) {
                Some(location) => self.move_to(location)?,
                None => return Ok(response),
            }
        }
        Err(SourceError::new(ErrorKind::Refused, "the server redirects in a loop"))
    }
}

impl Target {
    fn new(mut url: Url) -> Result<Self, SourceError> {
        // These fail only for a URL that cannot have the part.
        let _ = url.set_username("");
        let _ = url.set_password(None);
        url.set_fragment(None);
        let uri = url.as_str().parse::<Uri>().map_err(|cause| {
            SourceError::new(ErrorKind::Refused, format!("the URL cannot be used: {cause}"))
        })?;
        Ok(Self { url, uri })
    }
}

/// Where to send the request again, if anywhere.
fn redirect_location(response: &Response<Incoming>) -> Option<&str> {
    // After a 303 the request has been acted on, so it is not sent again.
    if !response.status().is_redirection() || response.status() == StatusCode::SEE_OTHER {
        return None;
    }
    response.headers().get(LOCATION)?.to_str().ok()
}

pub(super) fn is_event_stream(response: &Response<Incoming>) -> bool {
    let Some(content_type) = response.headers().get(CONTENT_TYPE) else { return false };
    let start = content_type.as_bytes().get(..EVENT_STREAM.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(EVENT_STREAM.as_bytes()))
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
