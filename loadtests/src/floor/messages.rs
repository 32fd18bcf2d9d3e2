//! HTTP messages as the relay carries them: whole, numbered, and in batches.

use std::time::Duration;

use anyhow::Result;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::http::find_message;

/// As in mcpq, calls of at least this time leave once in each beat.
const SLOW: Duration = Duration::from_millis(200);
const BEAT: Duration = Duration::from_millis(2);
const ENOUGH: usize = 16;

/// The next message of a connection, after the number that it is to travel under. `None` once that has closed.
pub(super) async fn read(stream: &mut TcpStream, number: usize) -> Result<Option<Vec<u8>>> {
    let mut message = Vec::with_capacity(1024);
    message.extend_from_slice(&number.to_le_bytes());
    while find_message(&message[size_of::<usize>()..])?.is_none() {
        if stream.read_buf(&mut message).await? == 0 {
            return Ok(None);
        }
    }
    Ok(Some(message))
}

/// The numbers and the messages in what [`read`] gave, joined end to end.
pub(super) fn split(mut joined: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    std::iter::from_fn(move || {
        let (number, rest) = joined.split_first_chunk()?;
        let message;
        (message, joined) = rest.split_at(find_message(rest).ok()??.end);
        Some((usize::from_le_bytes(*number), message))
    })
}

/// Gathers items, each of which comes with the time that a call takes.
pub(super) struct Batches<T> {
    items: mpsc::UnboundedReceiver<(T, Duration)>,
    began: Instant,
    last_sent: Instant,
    last_size: usize,
}

impl<T> Batches<T> {
    pub(super) fn new() -> (mpsc::UnboundedSender<(T, Duration)>, Self) {
        let (sender, items) = mpsc::unbounded_channel();
        (sender, Self { items, began: Instant::now(), last_sent: Instant::now(), last_size: 0 })
    }

    pub(super) async fn next(&mut self) -> Option<Vec<T>> {
        let (first, call_time) = self.items.recv().await?;
        let beats = (self.last_sent - self.began).as_millis() / BEAT.as_millis();
        let due = self.began + BEAT * (beats as u32 + 1);
        if call_time >= SLOW && due > Instant::now() {
            tokio::time::sleep_until(due).await;
        } else if self.last_size > 1 {
            let mut before = None;
            while self.items.len() < ENOUGH && before.replace(self.items.len()) != Some(self.items.len()) {
                tokio::task::yield_now().await;
            }
        }
        let rest = std::iter::from_fn(|| self.items.try_recv().ok()).map(|(item, _)| item);
        let batch: Vec<T> = std::iter::once(first).chain(rest).collect();
        (self.last_sent, self.last_size) = (Instant::now(), batch.len());
        Some(batch)
    }
}
