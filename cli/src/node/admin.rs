//! The admin listener: probes, metrics and status.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::net::TcpListener;

use super::Node;
use crate::overview::Overview;

pub(super) async fn serve(node: Arc<Node>, listener: TcpListener) {
    let registry = &node.telemetry.metrics;
    let role = match (&node.gateway, &node.worker) {
        (Some(_), Some(_)) => "both",
        (Some(_), None) => "gateway",
        (None, _) => "worker",
    };
    let build =
        registry.gauges("build_info", "Always 1. The labels say what is running.", &["version", "role"]);
    build.with_label_values(&[env!("CARGO_PKG_VERSION"), role]).set(1);
    let redis_up = registry.gauge("redis_up", "1 while the bus takes calls. Always 1 in memory.");

    let metrics = async move |State(node): State<Arc<Node>>| {
        redis_up.set(node.bus.health().is_ok().into());
        if let Some(gateway) = &node.gateway {
            gateway.measure().await;
        }
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], node.telemetry.metrics.render())
    };
    let probes = mcpq_telemetry::probes({
        let node = node.clone();
        move || node.readiness()
    });
    let router = probes.route("/metrics", get(metrics)).route("/api/status", get(status)).with_state(node);
    if let Err(cause) = axum::serve(listener, router).await {
        tracing::error!(%cause, "the admin listener has failed");
    }
}

async fn status(State(node): State<Arc<Node>>) -> Response {
    match Overview::read(&node.bus).await {
        Ok(overview) => {
            ([(CONTENT_TYPE, "application/json")], mcpq_protocol::Json::of(&overview).as_str().to_owned())
                .into_response()
        }
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, cause.to_string()).into_response(),
    }
}
