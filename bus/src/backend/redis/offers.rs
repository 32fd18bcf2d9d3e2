//! Stores the small records of running calls, many in one exchange.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use super::batch::{BATCH_BYTES, LastBatch, Pacer};
use super::shards::Inbox;
use crate::error::{Fallible, Unavailable};

/// A larger record goes by itself.
pub(super) const MAX_VALUE: usize = 2 << 10;

/// Of one shard.
pub(super) struct Offers {
    /// Bounded by the calls in flight.
    offers: mpsc::UnboundedSender<Offer>,
    pacer: Arc<Pacer>,
}

struct Offer {
    key: String,
    value: Vec<u8>,
    life: Duration,
    earlier: oneshot::Sender<Fallible<Option<Vec<u8>>>>,
}

impl Offers {
    /// Also gives the task that sends them.
    pub(super) fn new(inbox: Arc<Inbox>) -> (Self, impl Future<Output = ()>) {
        let ((offers, offered), pacer) = (mpsc::unbounded_channel(), Arc::<Pacer>::default());
        (Self { offers, pacer: pacer.clone() }, send(inbox, pacer, offered))
    }

    /// Sets a key unless it has a value, which it then gives. `age` is for how long its call has run.
    pub(super) async fn put_if_absent(
        &self,
        key: String,
        value: Vec<u8>,
        life: Duration,
        age: Duration,
    ) -> Fallible<Option<Vec<u8>>> {
        let (earlier, reply) = oneshot::channel();
        self.pacer.expect(age);
        let _ = self.offers.send(Offer { key, value, life, earlier });
        reply.await.unwrap_or_else(|_| Err(Unavailable::new("the bus has ended")))
    }
}

async fn send(inbox: Arc<Inbox>, pacer: Arc<Pacer>, mut offered: mpsc::UnboundedReceiver<Offer>) {
    let mut last = LastBatch::default();
    while let Some(first) = offered.recv().await {
        pacer.fill(&mut last, || offered.len()).await;
        let rest = std::iter::from_fn(|| offered.try_recv().ok());
        let batch: Vec<Offer> = std::iter::once(first).chain(rest).take(BATCH_BYTES / MAX_VALUE).collect();
        last.size = batch.len();

        let mut commands = redis::Pipeline::with_capacity(batch.len());
        for Offer { key, value, life, .. } in &batch {
            let mut set = redis::Cmd::with_capacity(7, key.len() + value.len() + 32);
            set.arg(("SET", key, value, "NX", "GET", "PX", life.as_millis().max(1) as u64));
            commands.add_command(set);
            inbox.shard.headroom.note_written(value.len());
        }
        let mut replies = inbox.shard.query::<Vec<Option<Vec<u8>>>>(&commands).await.map(Vec::into_iter);
        for offer in batch {
            let _ = offer.earlier.send(
                replies.as_mut().map(|earlier| earlier.next().flatten()).map_err(|cause| cause.clone()),
            );
        }
    }
}
