//! The routes of the main listener.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{ConnectInfo, Request, State};
use axum::response::Response;
use axum::routing::{MethodRouter, any, get};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode, Uri};
use mcpq_protocol::Error;
use tower::Service;

use super::reply;
use crate::access::metadata;
use crate::client::Client;
use crate::endpoint::Endpoint;
use crate::gateway::Core;
use crate::{mcp, plain};

/// What a handler is given.
pub(crate) struct Exchange<'a> {
    pub(crate) core: &'a Arc<Core>,
    pub(crate) client: &'a mut Client,
    pub(crate) method: Method,
    pub(crate) uri: &'a Uri,
    pub(crate) body: Body,
}

#[derive(Clone, Copy)]
enum Handler {
    Streamable,
    Legacy,
    Plain(plain::Route),
}

pub(super) fn router(core: Arc<Core>) -> Router {
    let mut router = mcpq_telemetry::probes({
        let core = core.clone();
        move || core.readiness()
    });
    let mcp = [
        ("/mcp", Handler::Streamable),
        ("/mcp/", Handler::Streamable),
        ("/sse", Handler::Legacy),
        ("/mcp/sse", Handler::Legacy),
    ];
    for base in Endpoint::BASES {
        for (path, handler) in mcp {
            router = router
                .route(&format!("{base}{path}"), any(move |core, request| routed(core, request, handler)));
        }
        for (path, method, route) in plain::ROUTES {
            let only = MethodRouter::new()
                .on(method, move |core, request| routed(core, request, Handler::Plain(route)));
            router = router.route(&format!("{base}{path}"), only);
        }
    }
    let router = router
        .route(metadata::PATH, get(resource_metadata))
        .route(&format!("{}/{{*path}}", metadata::PATH), get(resource_metadata));
    router.fallback(async || no_such_route()).with_state(core)
}

/// Serves a request, by way of `router` unless it is for the busiest route.
pub(super) fn respond<'a>(
    core: &'a Arc<Core>,
    router: &Router,
    mut request: Request,
    peer: SocketAddr,
) -> BoxFuture<'a, Response> {
    if request.uri().path() == "/mcp" {
        return Box::pin(serve(core, request, peer.ip(), Handler::Streamable));
    }
    request.extensions_mut().insert(ConnectInfo(peer));
    Box::pin(router.clone().call(request).map(|Ok(response)| response))
}

async fn routed(State(core): State<Arc<Core>>, request: Request, handler: Handler) -> Response {
    let peer = request
        .extensions()
        .get::<ConnectInfo<SocketAddr>>()
        .map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
    serve(&core, request, peer, handler).await
}

/// Every route that reaches the catalog or a tool comes through here, so none can skip identification.
async fn serve(core: &Arc<Core>, request: Request, peer: IpAddr, handler: Handler) -> Response {
    let (parts, body) = request.into_parts();
    let (mut client, settings) =
        (Client::new(core, &parts.uri, peer, parts.headers), core.settings.load_full());
    match settings.access.identify(&mut client.headers).await {
        Ok(principal) => client.sign_in(principal),
        Err(error) => {
            let mut response = reply::refusal(core, &client, None, &error);
            let challenge = metadata::challenge(&settings, &client.headers, parts.uri.path(), &error);
            response.headers_mut().extend(challenge.map(|challenge| (WWW_AUTHENTICATE, challenge)));
            return response;
        }
    }
    drop(settings);
    let handled = match (handler, parts.method) {
        (Handler::Streamable, Method::POST) => mcp::post(core, &mut client, body).await,
        (handler, method) => {
            Box::pin(less_often(
                handler,
                Exchange { core, client: &mut client, method, uri: &parts.uri, body },
            ))
            .await
        }
    };
    handled.unwrap_or_else(|error| reply::refusal(core, &client, None, &error))
}

/// Apart from `serve`, so that these handlers do not enlarge the future of every call.
async fn less_often(handler: Handler, exchange: Exchange<'_>) -> Result<Response, Error> {
    match (handler, &exchange.method) {
        (Handler::Streamable, &Method::GET) => mcp::get(exchange.core, exchange.client).await,
        (Handler::Streamable, &Method::DELETE) => mcp::delete(exchange.core, exchange.client).await,
        (Handler::Streamable, _) => Ok(reply::only("GET, POST, DELETE")),
        (Handler::Legacy, &Method::GET) => {
            mcp::legacy::open(exchange.core, exchange.client.clone(), exchange.uri).await
        }
        (Handler::Legacy, &Method::POST) => {
            mcp::legacy::relay(exchange.core, exchange.client, exchange.uri, exchange.body).await
        }
        (Handler::Legacy, _) => Ok(reply::only("GET, POST")),
        (Handler::Plain(route), _) => Ok(plain::serve(route, exchange).await),
    }
}

async fn resource_metadata(State(core): State<Arc<Core>>, request: Request) -> Response {
    let Some(document) = metadata::document(&core.settings.load(), request.headers(), request.uri().path())
    else {
        return no_such_route();
    };
    let mut response = reply::json(StatusCode::OK, document.to_string());
    response.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

fn no_such_route() -> Response {
    let error = Error::NotFound("no such route; MCP is served at /mcp".into());
    reply::json(StatusCode::NOT_FOUND, mcpq_protocol::message::response(None, Err(&error.to_json())))
}
