//! The admin listener: probes and metrics for anyone, and the admin API and the console for operators.

mod api;
pub(crate) mod client;
mod console;
mod guard;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::State;
use axum::middleware::from_fn_with_state;
use axum::routing::get;
use http::header::CONTENT_TYPE;
use tokio::net::TcpListener;

use self::guard::Guard;
use crate::node::Node;

pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener, token: Option<String>) {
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
    let guard =
        Arc::new(Guard::new(token, listener.local_addr().is_ok_and(|address| address.ip().is_loopback())));
    let api = api::router(node.gateway.is_some()).layer(from_fn_with_state(guard, guard::check));
    let router =
        probes.route("/metrics", get(metrics)).nest("/api", api).merge(console::router()).with_state(node);
    if let Err(cause) =
        axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).await
    {
        tracing::error!(%cause, "the admin listener has failed");
    }
}
