//! The routes of the main listener.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{ConnectInfo, Request, State};
use axum::response::Response;
use axum::routing::{MethodRouter, any};
use http::{Method, Uri};
use mcpq_protocol::Error;

use super::{peer, reply};
use crate::client::Client;
use crate::endpoint::Endpoint;
use crate::gateway::Core;
use crate::mcp;

pub(super) fn router(core: Arc<Core>) -> Router {
    let streamable = route(async |core, client, method, _, body| match method {
        Method::POST => mcp::post(&core, client, body).await,
        Method::GET => Box::pin(mcp::get(&core, client)).await,
        Method::DELETE => Box::pin(mcp::delete(&core, client)).await,
        _ => Ok(reply::only("GET, POST, DELETE")),
    });
    let legacy = route(async |core, client, method, uri, body| match method {
        Method::GET => mcp::legacy::open(&core, client, &uri).await,
        Method::POST => mcp::legacy::relay(&core, client, &uri, body).await,
        _ => Ok(reply::only("GET, POST")),
    });
    let mut router = mcpq_telemetry::probes({
        let core = core.clone();
        move || core.readiness()
    });
    for base in Endpoint::BASES {
        for (path, route) in
            [("/mcp", &streamable), ("/mcp/", &streamable), ("/sse", &legacy), ("/mcp/sse", &legacy)]
        {
            router = router.route(&format!("{base}{path}"), route.clone());
        }
    }
    let unknown = async |State(core): State<Arc<Core>>| {
        reply::refusal(&core, None, &Error::NotFound("no such route; MCP is served at /mcp".into()))
    };
    router.fallback(unknown).with_state(core)
}

/// A route whose handler is told who is asking. No handler can be reached any other way.
fn route<F>(
    handler: impl Fn(Arc<Core>, Client, Method, Uri, Body) -> F + Clone + Send + Sync + 'static,
) -> MethodRouter<Arc<Core>>
where
    F: Future<Output = Result<Response, Error>> + Send,
{
    any(async move |State(core): State<Arc<Core>>, request: Request| {
        let (parts, body) = request.into_parts();
        let peer = parts
            .extensions
            .get::<ConnectInfo<SocketAddr>>()
            .map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
        let address = peer::address(peer, &parts.headers, &core.settings.load().gateway.trusted_proxies);
        let client = Client::new(Endpoint::of_path(parts.uri.path()), address, parts.headers);
        handler(core.clone(), client, parts.method, parts.uri, body)
            .await
            .unwrap_or_else(|error| reply::refusal(&core, None, &error))
    })
}
