//! Accepts connections, and closes them in good order.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use futures_util::FutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, Request};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{compress, guard, routes};
use crate::gateway::Core;

/// A request that crosses the closing of an idle connection is lost. In this time, every connection
/// that is in use gets a response that tells it to close.
const QUIET: Duration = Duration::from_millis(300);
/// The most that a connection buffers, which also bounds its headers.
const BUFFER: usize = 128 << 10;

struct Door {
    core: Arc<Core>,
    router: Router,
    on_loopback: bool,
    /// Idle connections are to close now, and busy ones after their response.
    shut: CancellationToken,
}

/// Resolves once the gateway is closing and its last connection has ended.
pub(crate) async fn serve(core: Arc<Core>, listener: TcpListener) {
    let on_loopback = listener.local_addr().is_ok_and(|address| address.ip().is_loopback());
    let door = Arc::new(Door {
        router: routes::router(core.clone()),
        core,
        on_loopback,
        shut: CancellationToken::new(),
    });
    let connections = TaskTracker::new();
    while let Some(accepted) = door.core.phases.closing.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, peer)) => drop(connections.spawn(door.clone().converse(stream, peer))),
            // Out of file descriptors, most likely. Those in use must get a chance to end.
            Err(cause) => {
                tracing::warn!(%cause, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    // Closing the listener would reset those that the kernel has accepted already.
    while let Some(Ok((stream, peer))) = tokio::task::unconstrained(listener.accept()).now_or_never() {
        connections.spawn(door.clone().converse(stream, peer));
    }
    drop(listener);
    connections.close();
    let _ = tokio::time::timeout(QUIET, connections.wait()).await;
    door.shut.cancel();
    connections.wait().await;
}

impl Door {
    async fn converse(self: Arc<Self>, stream: TcpStream, peer: SocketAddr) {
        // Without it an event waits for the previous one's acknowledgement.
        let _ = stream.set_nodelay(true);
        let mut builder = http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(self.core.settings.load().limits.header_timeout)
            .max_buf_size(BUFFER);
        let service = hyper::service::service_fn(|request| self.respond(request, peer));
        let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
        // Errors here are the client's: a reset, a timeout, bytes that are not HTTP.
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = self.shut.cancelled() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    async fn respond(
        &self,
        request: Request<Incoming>,
        peer: SocketAddr,
    ) -> Result<axum::response::Response, Infallible> {
        let verdict = guard::check(&self.core, &request, peer.ip(), self.on_loopback);
        let takes_gzip = compress::is_accepted(request.headers());
        let mut response = match verdict.answer {
            Some(response) => response,
            None => routes::respond(&self.core, &self.router, request.map(Body::new), peer).await,
        };
        if takes_gzip && compress::is_worth_it(&response) {
            response = Box::pin(compress::gzip(response)).await;
        }
        if let Some(origin) = verdict.share_with {
            guard::share(response.headers_mut(), origin);
        }
        if self.core.phases.unready.is_cancelled() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    }
}
