//! Kept HTTP/1.1 connections.
//!
//! hyper-util has a pool too, but it hashes the origin, formats `Host` and boxes a future for every request.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::uri::Parts;
use http::{Request, Uri};
use http_body_util::Full;
use hyper::client::conn::http1::SendRequest;
use hyper_util::client::proxy::matcher::Intercept;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Under the 5 s after which Node and uvicorn close an idle connection. A request that crossed such a
/// close could not be told from one that ran.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Connection {
    /// Only its scheme and authority count.
    pub(crate) origin: Uri,
    pub(crate) host: http::HeaderValue,
    /// Set if the other end is a proxy that reads each request, and not the origin or a tunnel to it.
    pub(crate) forwarding_proxy: Option<Intercept>,
    pub(crate) sender: SendRequest<Full<Bytes>>,
}

impl Connection {
    /// Addresses a request to `uri`, in the form that the other end expects.
    pub(crate) fn address(&self, request: &mut Request<Full<Bytes>>, uri: &Uri) {
        request.headers_mut().entry(HOST).or_insert_with(|| self.host.clone());
        let mut target = Parts::default();
        target.path_and_query = uri.path_and_query().cloned();
        if let Some(proxy) = &self.forwarding_proxy {
            target.scheme = uri.scheme().cloned();
            target.authority = self.host.as_bytes().try_into().ok();
            if let Some(credential) = proxy.basic_auth() {
                request.headers_mut().insert(PROXY_AUTHORIZATION, credential.clone());
            }
        }
        *request.uri_mut() = Uri::from_parts(target).unwrap_or_default();
    }
}

/// The idle connections, oldest first. One source talks to one origin, or to very few.
#[derive(Default)]
pub(crate) struct Pool(Mutex<Idle>);

#[derive(Default)]
struct Idle {
    connections: Vec<(Box<Connection>, Instant)>,
    has_reaper: bool,
}

impl Pool {
    pub(crate) fn take(&self, uri: &Uri) -> Option<Box<Connection>> {
        let fits = |origin: &Uri| origin.authority() == uri.authority() && origin.scheme() == uri.scheme();
        let connections = &mut self.0.lock().connections;
        let newest = connections.iter().rposition(|(connection, _)| fits(&connection.origin))?;
        let (connection, since) = connections.remove(newest);
        (since.elapsed() < IDLE_TIMEOUT).then_some(connection)
    }

    /// Keeps a connection, once the body of its last response has been read.
    pub(crate) fn give_back(self: &Arc<Self>, mut connection: Box<Connection>) {
        if connection.sender.is_ready() {
            return self.keep(connection);
        }
        let pool = Arc::downgrade(self);
        tokio::spawn(async move {
            if let (Ok(()), Some(pool)) = (connection.sender.ready().await, pool.upgrade()) {
                pool.keep(connection);
            }
        });
    }

    fn keep(self: &Arc<Self>, connection: Box<Connection>) {
        let mut idle = self.0.lock();
        idle.connections.push((connection, Instant::now()));
        if !std::mem::replace(&mut idle.has_reaper, true) {
            tokio::spawn(reap(Arc::downgrade(self)));
        }
    }
}

/// Closes old connections, until none is left.
async fn reap(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE_TIMEOUT).await;
        let Some(pool) = pool.upgrade() else { return };
        let mut idle = pool.0.lock();
        idle.connections.retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT);
        if idle.connections.is_empty() {
            idle.has_reaper = false;
            return;
        }
    }
}
