//! The routes that balancers and orchestrators ask.

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;

/// `/healthz`, `/readyz`, `/` and `/health`. `readiness` names what keeps the process from taking calls.
pub fn probes<S: Clone + Send + Sync + 'static>(
    readiness: impl Fn() -> Result<(), &'static str> + Clone + Send + Sync + 'static,
) -> Router<S> {
    let summary = {
        let readiness = readiness.clone();
        get(async move || summary_response(readiness()))
    };
    let ready = async move || ready_response(readiness());
    Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(ready))
        .route("/health", summary.clone())
        .route("/", summary)
}

fn ready_response(readiness: Result<(), &'static str>) -> Response {
    match readiness {
        Ok(()) => "ready\n".into_response(),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")).into_response(),
    }
}

fn summary_response(readiness: Result<(), &'static str>) -> Response {
    let (code, status) = match readiness {
        Ok(()) => (StatusCode::OK, "ok"),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
    };
    let version = env!("CARGO_PKG_VERSION");
    let body = format!(r#"{{"service":"mcpq","rev":"{version}","status":"{status}"}}"#);
    (code, [(CONTENT_TYPE, "application/json")], body).into_response()
}
