//! What a node needs of the operating system: its ports and its signals.

use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::error::Error;

pub(super) fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener, Error> {
    /// Room for every client of a lost gateway to reconnect at once.
    const BACKLOG: u32 = 4096;
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|cause: std::io::Error| {
        Error::failed(format!("cannot listen on {address}: {cause}; choose another address with {flag}"))
    })
}

/// The first SIGTERM or SIGINT drains. A second SIGINT, from someone at a terminal, ends at once.
pub(super) fn stop_on_signal() -> Result<CancellationToken, Error> {
    let mut terminate = signal(SignalKind::terminate()).map_err(Error::failed)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::failed)?;
    let stopping = CancellationToken::new();
    let stop = stopping.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("draining");
        stop.cancel();
        interrupt.recv().await;
        std::process::exit(130);
    });
    Ok(stopping)
}
