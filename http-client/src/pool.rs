//! Kept HTTP/1.1 connections.
//!
//! hyper-util has a pool too, but it hashes the origin, formats `Host` and boxes a future for every request.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::Uri;
use http_body_util::Full;
use hyper::client::conn::http1::SendRequest;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Under the 5 s after which Node and uvicorn close an idle connection. A request that crossed such a
/// close could not be told from one that ran.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Connection {
    /// Only its scheme and authority count.
    pub(crate) origin: Uri,
    pub(crate) host: http::HeaderValue,
    pub(crate) sender: SendRequest<Full<Bytes>>,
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
