//! A worker's end of a server's queue.

use std::sync::Arc;

use mcpq_protocol::ServerName;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::delivery::Delivery;
use super::leftovers;
use crate::backend::{Backend, ClaimedCall, ConsumerSlots};
use crate::routing::Router;
use crate::stored::QueueId;

/// Takes calls while it has free slots. Its lease lives exactly as long as it does.
pub struct Consumer {
    deliveries: mpsc::UnboundedReceiver<Delivery>,
    partitions: Vec<Arc<ConsumerSlots>>,
    tasks: JoinSet<()>,
}

impl Consumer {
    pub(crate) fn start(
        backend: &Arc<dyn Backend>,
        server: &ServerName,
        partitions: u16,
        slots: usize,
    ) -> Self {
        // Bounded by the slots: each delivery takes one before it enters the channel.
        let (sender, deliveries) = mpsc::unbounded_channel();
        let mut consumer = Self { deliveries, partitions: Vec::new(), tasks: JoinSet::new() };
        let slots_each = slots.div_ceil(partitions.max(1).into());
        let router = backend.router().clone();
        let open = move |queue: &QueueId| {
            let (own_router, sender) = (router.clone(), sender.clone());
            let slots = ConsumerSlots::new(slots_each, move |claimed| pass_on(claimed, &own_router, &sender));
            router.add_consumer(queue.clone(), &slots.collect);
            slots
        };
        for queue in QueueId::all(server, partitions) {
            let (backend, slots) = (backend.clone(), open(&queue));
            consumer.partitions.push(slots.clone());
            consumer.tasks.spawn(async move { backend.consume(queue, slots).await });
        }
        let first = QueueId { server: server.clone(), partition: partitions.max(1) };
        consumer.tasks.spawn(leftovers::serve(backend.clone(), first, consumer.partitions[0].clone(), open));
        consumer
    }

    /// The next call. Cancel-safe.
    pub async fn next(&mut self) -> Delivery {
        self.deliveries.recv().await.expect("the consumer holds a sender, through its slots")
    }

    /// While paused it keeps its lease and its calls, and leaves new ones to other workers.
    pub fn pause(&self, paused: bool) {
        for slots in &self.partitions {
            slots.pause(paused);
        }
    }

    /// Takes no more calls, and resolves once every one that it took has been reported.
    pub async fn close(mut self) {
        for slots in &self.partitions {
            slots.close();
        }
        loop {
            tokio::select! {
                Some(delivery) = self.deliveries.recv() => delivery.release(),
                ended = self.tasks.join_next() => if ended.is_none() { return },
            }
        }
    }
}

/// Sends a call to the consumer, or gives it back if that takes none now.
fn pass_on(claimed: ClaimedCall, router: &Arc<Router>, consumer: &mpsc::UnboundedSender<Delivery>) {
    let takes_calls = claimed.slot.0.capacity() > 0;
    let delivery = Delivery::new(claimed, router.clone());
    if !takes_calls {
        delivery.release();
    } else if let Err(unsent) = consumer.send(delivery) {
        unsent.0.release();
    }
}
