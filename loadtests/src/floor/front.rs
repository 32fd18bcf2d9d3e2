//! The relay's end that takes requests.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::time::Instant;

use super::link::{INBOX, Link, QUEUE, entries};
use super::messages::{self, Batches};

/// Where the responses of each connection go, by its number.
type Connections = Arc<Mutex<Vec<UnboundedSender<Vec<u8>>>>>;
type Requests = UnboundedSender<(Vec<u8>, Duration)>;

pub(super) async fn run(redis: u16, entry_per_batch: bool) -> Result<()> {
    let (connections, (requests, batches)) = (Connections::default(), Batches::new());
    let queueing = tokio::spawn(queue(Link::open(redis).await?, batches, entry_per_batch));
    let reading = tokio::spawn(read_inbox(Link::open(redis).await?, connections.clone()));
    tokio::select! {
        ended = queueing => ended?,
        ended = reading => ended?,
        ended = accept(connections, requests) => ended,
    }
}

async fn accept(connections: Connections, requests: Requests) -> Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, 1], 0).into())?;
    let listener = socket.listen(4096)?;
    println!("MCP endpoint: http://{}/mcp", listener.local_addr()?);
    loop {
        let (stream, _) = listener.accept().await?;
        tokio::spawn(serve(stream, connections.clone(), requests.clone()));
    }
}

async fn serve(mut stream: TcpStream, connections: Connections, requests: Requests) -> Result<()> {
    stream.set_nodelay(true)?;
    let (sender, mut responses) = mpsc::unbounded_channel();
    let number = {
        let mut connections = connections.lock();
        connections.push(sender);
        connections.len() - 1
    };
    let mut call_time = Duration::ZERO;
    while let Some(request) = messages::read(&mut stream, number).await? {
        let began = Instant::now();
        requests.send((request, call_time))?;
        stream.write_all(&responses.recv().await.unwrap_or_default()).await?;
        call_time = began.elapsed();
    }
    Ok(())
}

async fn queue(mut link: Link, mut batches: Batches<Vec<u8>>, entry_per_batch: bool) -> Result<()> {
    while let Some(batch) = batches.next().await {
        for entry in if entry_per_batch { vec![batch.concat()] } else { batch } {
            link.push(&[b"XADD", QUEUE, b"*", b"call", &entry])?;
        }
        link.exchange().await?;
    }
    Ok(())
}

async fn read_inbox(mut link: Link, connections: Connections) -> Result<()> {
    let mut cursor = b"0".to_vec();
    loop {
        link.push(&[b"XREAD", b"BLOCK", b"0", b"STREAMS", INBOX, &cursor])?;
        for (id, joined) in entries(&link.exchange().await?) {
            for (number, response) in messages::split(joined) {
                // Its client may have gone.
                let _ = connections.lock()[number].send(response.to_vec());
            }
            cursor = id.to_vec();
        }
        tokio::task::yield_now().await;
    }
}
