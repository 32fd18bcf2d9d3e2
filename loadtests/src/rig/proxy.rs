//! A TCP proxy on loopback that can cut its connections, or swallow what they carry.

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// A fault hits the connections that are open. Later ones work.
pub struct Proxy {
    pub port: u16,
    faults: watch::Sender<Fault>,
    _task: JoinSet<()>,
}

#[derive(Clone, Copy)]
enum Fault {
    Cut,
    BlackHole,
    SwallowReplies,
}

impl Proxy {
    pub async fn to(target: u16) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let port = listener.local_addr()?.port();
        let faults = watch::Sender::new(Fault::Cut);
        let sender = faults.clone();
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(proxy_connection(client, target, sender.subscribe()));
            }
        });
        Ok(Self { port, faults, _task: task })
    }

    pub fn cut(&self) {
        self.faults.send_replace(Fault::Cut);
    }

    /// Nothing passes any more, and neither end is told.
    pub fn black_hole(&self) {
        self.faults.send_replace(Fault::BlackHole);
    }

    /// Commands still arrive and take effect, and their replies are lost.
    pub fn swallow_replies(&self) {
        self.faults.send_replace(Fault::SwallowReplies);
    }
}

async fn proxy_connection(mut client: TcpStream, target: u16, faults: watch::Receiver<Fault>) -> Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", target)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    tokio::select! {
        ended = forward(from_client, to_server, faults.clone(), false) => ended,
        ended = forward(from_server, to_client, faults, true) => ended,
    }
}

async fn forward(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut faults: watch::Receiver<Fault>,
    is_reply: bool,
) -> Result<()> {
    let mut buffer = vec![0; 16 << 10];
    let mut discards = false;
    loop {
        tokio::select! {
            biased;
            changed = faults.changed() => match changed.map(|()| *faults.borrow())? {
                Fault::Cut => return Ok(()),
                Fault::BlackHole => discards = true,
                Fault::SwallowReplies => discards = is_reply,
            },
            read = from.read(&mut buffer) => match read? {
                0 => return Ok(()),
                _ if discards => {}
                length => to.write_all(&buffer[..length]).await?,
            },
        }
    }
}
