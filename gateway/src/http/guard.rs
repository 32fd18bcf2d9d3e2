//! Keeps web pages out: checks `Origin` and `Host` against DNS rebinding, and grants CORS where it is configured.

use std::net::IpAddr;

use axum::body::Body;
use axum::response::Response;
use http::header::{self, HOST, ORIGIN};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use mcpq_config::Gateway;
use mcpq_protocol::Error;

use super::reply;
use crate::client::Client;
use crate::gateway::Core;

#[derive(Default)]
pub(super) struct Verdict {
    /// A refusal or a preflight response, which ends the request here.
    pub(super) answer: Option<Response>,
    /// An origin whose pages may read the response.
    pub(super) share_with: Option<HeaderValue>,
}

pub(super) fn check<B>(core: &Core, request: &Request<B>, peer: IpAddr, on_loopback: bool) -> Verdict {
    let (settings, headers) = (&core.settings.load().gateway, request.headers());
    let refuse = |why| Verdict {
        answer: Some(reply::refusal(
            core,
            &Client::new(core, request.uri(), peer, headers.clone()),
            None,
            &Error::denied(why),
        )),
        share_with: None,
    };
    // Beyond loopback a gateway goes by names that it cannot know, unless it is told them.
    let checks_host = (on_loopback || !settings.allowed_hosts.is_empty())
        && !matches!(request.uri().path(), "/healthz" | "/readyz");
    if checks_host && headers.get(HOST).is_some_and(|host| !is_known_host(settings, host)) {
        return refuse(
            "this Host is not allowed; add it to gateway.allowed_hosts, or set gateway.public_url",
        );
    }
    let Some(origin) = headers.get(ORIGIN) else { return Verdict::default() };
    let text = origin.to_str().unwrap_or_default().to_lowercase();
    if !settings.allowed_origins.matches(&text) {
        let is_own =
            settings.public_url.as_ref().is_some_and(|url| url.origin().ascii_serialization() == text);
        let is_local = text.split_once("://").is_some_and(|(_, authority)| is_loopback(host_name(authority)));
        return if is_own || is_local {
            Verdict::default()
        } else {
            refuse("this Origin is not allowed; add it to gateway.allowed_origins")
        };
    }
    Verdict {
        answer: (request.method() == Method::OPTIONS).then(|| preflight(headers)),
        share_with: Some(origin.clone()),
    }
}

fn is_known_host(settings: &Gateway, host: &HeaderValue) -> bool {
    let name = host_name(host.to_str().unwrap_or_default());
    // Rebinding needs a name, so an address is safe.
    name.parse::<IpAddr>().is_ok() || {
        let name = name.to_lowercase();
        is_loopback(&name)
            || settings.allowed_hosts.matches(&name)
            || settings.public_url.as_ref().is_some_and(|url| url.host_str() == Some(&name))
    }
}

fn host_name(authority: &str) -> &str {
    match authority.strip_prefix('[') {
        Some(rest) => rest.split(']').next(),
        None => authority.split(':').next(),
    }
    .unwrap_or_default()
}

fn is_loopback(name: &str) -> bool {
    name == "localhost" || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

fn preflight(request: &HeaderMap) -> Response {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = StatusCode::NO_CONTENT;
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, POST, DELETE"));
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("3600"));
    // `Mcp-Param-*` headers have names that tools choose.
    let asked = request.get(header::ACCESS_CONTROL_REQUEST_HEADERS);
    headers.extend(asked.map(|asked| (header::ACCESS_CONTROL_ALLOW_HEADERS, asked.clone())));
    response
}

pub(super) fn share(headers: &mut HeaderMap, origin: HeaderValue) {
    const EXPOSED: &str = "Mcp-Session-Id, MCP-Protocol-Version, Retry-After, WWW-Authenticate";
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
}
