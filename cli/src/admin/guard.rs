//! Who may use the admin API: the holder of its token or, on loopback without one, any local program
//! that is not a web page from elsewhere.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, CACHE_CONTROL, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, StatusCode};
use mcpq_protocol::sha256;

use super::problem::Problem;

pub(super) struct Guard {
    /// Digests are compared, so timing says nothing about the token.
    token: Option<String>,
    on_loopback: bool,
}

impl Guard {
    pub(super) fn new(token: Option<String>, on_loopback: bool) -> Self {
        Self {
            token: token
                .filter(|token| !token.trim().is_empty())
                .map(|token| sha256(token.trim().as_bytes())),
            on_loopback,
        }
    }

    fn admit(&self, headers: &HeaderMap) -> Result<(), Problem> {
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let refuse = |why: &str| Err(Problem(StatusCode::FORBIDDEN, why.into()));
        if let Some(token) = &self.token {
            let shown = text(AUTHORIZATION.as_str())
                .and_then(|value| value.strip_prefix("Bearer "))
                .map(|it| sha256(it.trim().as_bytes()));
            return (shown.as_ref() == Some(token)).then_some(()).ok_or_else(|| {
                Problem(StatusCode::UNAUTHORIZED, "the admin token is missing or wrong".into())
            });
        }
        if !self.on_loopback {
            return refuse("beyond loopback the admin API is off until MCPQ_ADMIN_TOKEN is set");
        }
        let host = text(HOST.as_str()).unwrap_or_default();
        let is_local = |name: &str| {
            name == "localhost"
                || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|it| it.is_loopback())
        };
        if !host.parse::<Authority>().is_ok_and(|it| is_local(it.host())) {
            return refuse("without a token, the admin API answers only to a loopback name");
        }
        let is_own_page =
            text(ORIGIN.as_str()).is_none_or(|origin| origin.strip_prefix("http://") == Some(host));
        if !is_own_page || text("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none"))
        {
            return refuse("another site's page may not use the admin API");
        }
        Ok(())
    }
}

pub(super) async fn check(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let mut response = match guard.admit(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(problem) => ([(WWW_AUTHENTICATE, r#"Bearer realm="mcpq admin""#)], problem).into_response(),
    };
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
