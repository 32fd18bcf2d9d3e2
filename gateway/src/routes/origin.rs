//! Keeps web pages out: checks `Origin` and `Host` against DNS rebinding, and grants CORS where it is
//! configured.

use std::net::IpAddr;

use axum::response::Response;
use http::header::{self, HOST, ORIGIN};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use mcpq_config::Gateway;
use mcpq_protocol::Error;

use crate::http::reply;

/// Turns away a request from a foreign page. Gives the request's origin if its pages may read the response.
pub(super) fn check<B>(
    settings: &Gateway,
    request: &Request<B>,
    on_loopback: bool,
) -> Result<Option<HeaderValue>, Error> {
    let headers = request.headers();
    // Beyond loopback a gateway goes by names that it cannot know, unless it is told them.
    let knows_its_names = on_loopback || !settings.allowed_hosts.is_empty();
    let is_probe = matches!(request.uri().path(), "/healthz" | "/readyz");
    if knows_its_names && !is_probe && headers.get(HOST).is_some_and(|host| !is_known_host(settings, host)) {
        return Err(Error::denied(
            "this Host is not allowed; add it to gateway.allowed_hosts, or set gateway.public_url",
        ));
    }
    let Some(origin) = headers.get(ORIGIN) else { return Ok(None) };
    let text = origin.to_str().unwrap_or_default().to_lowercase();
    if settings.allowed_origins.matches(&text) {
        return Ok(Some(origin.clone()));
    }
    let is_own = settings.public_url.as_ref().is_some_and(|url| url.origin().ascii_serialization() == text);
    let is_local = text.split_once("://").is_some_and(|(_, authority)| is_loopback(host_name(authority)));
    if is_own || is_local {
        return Ok(None);
    }
    Err(Error::denied("this Origin is not allowed; add it to gateway.allowed_origins"))
}

fn is_known_host(settings: &Gateway, host: &HeaderValue) -> bool {
    let name = host_name(host.to_str().unwrap_or_default());
    // Rebinding needs a name, so an address is safe.
    if name.parse::<IpAddr>().is_ok() {
        return true;
    }
    let name = name.to_lowercase();
    is_loopback(&name)
        || settings.allowed_hosts.matches(&name)
        || settings.public_url.as_ref().is_some_and(|url| url.host_str() == Some(&name))
}

fn host_name(authority: &str) -> &str {
    let name = match authority.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => authority.split(':').next(),
    };
    name.unwrap_or_default()
}

fn is_loopback(name: &str) -> bool {
    name == "localhost" || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

pub(super) fn preflight(request: &HeaderMap) -> Response {
    let mut response = reply::empty(StatusCode::NO_CONTENT);
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, POST, DELETE"));
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("3600"));
    // `Mcp-Param-*` headers have names that tools choose.
    if let Some(asked) = request.get(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
    }
    response
}

/// Lets the pages of `origin` read a response.
pub(super) fn add_cors_headers(headers: &mut HeaderMap, origin: HeaderValue) {
    const EXPOSED: &str =
        "Mcp-Session-Id, MCP-Protocol-Version, Retry-After, WWW-Authenticate, Mcpq-Idempotency";
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
}
