//! The relay's end that calls the upstream.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::Instant;

use super::link::{GROUP, INBOX, Link, QUEUE, entries};
use super::messages::{self, Batches};

/// Entries are acknowledged this many at a time, so that a lone call is answered by a single command.
const ACKNOWLEDGED_TOGETHER: usize = 16;

/// The id of an entry of the queue. Its calls share it, and the last to end has it acknowledged.
type Entry = Arc<Vec<u8>>;

struct Back {
    upstream: u16,
    idle: Mutex<Vec<TcpStream>>,
    responses: UnboundedSender<((Vec<u8>, Entry), Duration)>,
}

pub(super) async fn run(redis: u16, upstream: u16, waits: bool) -> Result<()> {
    let (responses, batches) = Batches::new();
    let back = Arc::new(Back { upstream, idle: Mutex::default(), responses });
    let posting = tokio::spawn(post(Link::open(redis).await?, batches));
    let taking = tokio::spawn(back.take(Link::open(redis).await?, waits));
    tokio::select! {
        ended = posting => ended?,
        ended = taking => ended?,
    }
}

impl Back {
    async fn take(self: Arc<Self>, mut link: Link, waits: bool) -> Result<()> {
        link.push(&[b"XGROUP", b"CREATE", QUEUE, GROUP, b"0", b"MKSTREAM"])?;
        link.exchange().await?;
        loop {
            link.push(&[b"XREADGROUP", b"GROUP", GROUP, b"back", b"BLOCK", b"0", b"STREAMS", QUEUE, b">"])?;
            if waits {
                link.push(&[b"INCR", b"mark"])?;
                link.push(&[b"WAIT", b"1", b"0"])?;
            }
            for (id, joined) in entries(&link.exchange().await?) {
                let entry = Arc::new(id.to_vec());
                for (number, request) in messages::split(joined) {
                    tokio::spawn(self.clone().call(number, request.to_vec(), entry.clone()));
                }
            }
            tokio::task::yield_now().await;
        }
    }

    async fn call(self: Arc<Self>, number: usize, request: Vec<u8>, entry: Entry) -> Result<()> {
        let (began, idle) = (Instant::now(), self.idle.lock().pop());
        let mut stream = match idle {
            Some(stream) => stream,
            None => TcpStream::connect(("127.0.0.1", self.upstream)).await?,
        };
        stream.write_all(&request).await?;
        let response = messages::read(&mut stream, number).await?.context("the upstream has hung up")?;
        self.idle.lock().push(stream);
        Ok(self.responses.send(((response, entry), began.elapsed()))?)
    }
}

async fn post(mut link: Link, mut batches: Batches<(Vec<u8>, Entry)>) -> Result<()> {
    let mut ended = Vec::new();
    while let Some(batch) = batches.next().await {
        let (responses, entries): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        link.push(&[b"XADD", INBOX, b"MAXLEN", b"~", b"2000", b"*", b"letters", &responses.concat()])?;
        ended.extend(entries.into_iter().filter_map(Arc::into_inner));
        if ended.len() >= ACKNOWLEDGED_TOGETHER {
            let ids: Vec<&[u8]> = ended.iter().map(Vec::as_slice).collect();
            link.push(&[&[b"XACK", QUEUE, GROUP], &ids[..]].concat())?;
            link.push(&[&[b"XDEL", QUEUE], &ids[..]].concat())?;
            ended.clear();
        }
        link.exchange().await?;
    }
    Ok(())
}
