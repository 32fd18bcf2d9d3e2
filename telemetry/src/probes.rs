//! The routes that balancers and orchestrators ask.

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

/// `/healthz`, `/readyz`, `/` and `/health`. `readiness` names what keeps the process from taking calls.
pub fn probes<S: Clone + Send + Sync + 'static>(
    readiness: impl Fn() -> Result<(), &'static str> + Clone + Send + Sync + 'static,
) -> Router<S> {
    let summary = {
        let readiness = readiness.clone();
        get(async move || {
            let (code, status) = readiness()
                .map_or((StatusCode::SERVICE_UNAVAILABLE, "unavailable"), |()| (StatusCode::OK, "ok"));
            let body =
                format!(r#"{{"service":"mcpq","rev":"{}","status":"{status}"}}"#, env!("CARGO_PKG_VERSION"));
            (code, [(CONTENT_TYPE, "application/json")], body)
        })
    };
    let ready = async move || {
        readiness().map(|()| "ready\n").map_err(|why| (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")))
    };
    Router::new()
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(ready))
        .route("/health", summary.clone())
        .route("/", summary)
}
