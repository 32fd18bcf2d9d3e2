//! Who may use the admin API: the holder of its token or, on loopback without one, any local program
//! that is not a web page from elsewhere.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, CACHE_CONTROL, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, StatusCode};
use mcpq_protocol::sha256;

use super::problem::Problem;
use crate::settings::setup;

pub(super) enum Guard {
    /// The token as the flag gives it, which may name a file.
    Token(String),
    /// There is no token, and the listener is on loopback.
    LocalPrograms,
    /// There is no token, and the listener is beyond loopback.
    Closed,
}

impl Guard {
    /// `address` is the listener's, if it is known.
    pub(super) fn new(token: Option<&str>, address: Option<SocketAddr>) -> Self {
        let token = token.unwrap_or_default().trim();
        if !token.is_empty() {
            Self::Token(token.into())
        } else if address.is_some_and(|address| address.ip().is_loopback()) {
            Self::LocalPrograms
        } else {
            Self::Closed
        }
    }

    fn admit(&self, headers: &HeaderMap) -> Result<(), Problem> {
        match self {
            Self::Token(flag) => match setup::admin_token(flag) {
                // Digests are compared, so timing says nothing about the token.
                Ok(token) => require_token(headers, &sha256(token.as_bytes())),
                Err(_) => Err(Problem::forbidden("the file of the admin token cannot be read")),
            },
            Self::LocalPrograms => require_local_program(headers),
            Self::Closed => {
                Err(Problem::forbidden("beyond loopback the admin API is off until MCPQ_ADMIN_TOKEN is set"))
            }
        }
    }
}

fn require_token(headers: &HeaderMap, digest: &str) -> Result<(), Problem> {
    let token = header_text(headers, AUTHORIZATION.as_str()).and_then(|value| value.strip_prefix("Bearer "));
    if token.is_none_or(|token| sha256(token.trim().as_bytes()) != digest) {
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "the admin token is missing or wrong"));
    }
    Ok(())
}

fn require_local_program(headers: &HeaderMap) -> Result<(), Problem> {
    let host = header_text(headers, HOST.as_str()).unwrap_or_default();
    if !host.parse::<Authority>().is_ok_and(|authority| is_loopback_name(authority.host())) {
        return Err(Problem::forbidden("without a token, the admin API answers only to a loopback name"));
    }
    let is_other_origin = header_text(headers, ORIGIN.as_str())
        .is_some_and(|origin| origin.strip_prefix("http://") != Some(host));
    let is_other_site =
        header_text(headers, "sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"));
    if is_other_origin || is_other_site {
        return Err(Problem::forbidden("another site's page may not use the admin API"));
    }
    Ok(())
}

fn is_loopback_name(name: &str) -> bool {
    name == "localhost" || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// A value that is not text counts as empty, not as absent.
fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

pub(super) async fn check(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = match guard.admit(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(problem) => ([(WWW_AUTHENTICATE, r#"Bearer realm="mcpq admin""#)], problem).into_response(),
    };
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
