//! Serves the partitions that a server no longer has, so that lowering `partitions` strands no call.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::broadcast;
use tokio::time::{Instant, timeout};

use crate::backend::{Backend, ConsumerSlots};
use crate::stored::{Notice, QueueId};

/// Long enough for every gateway to have heard of the new number.
const QUIET: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(500);

/// Looks at the partitions from `first` up, now and whenever the catalog changes. They are paused and closed with
/// `own`, and `open` gives slots for one.
pub(super) async fn serve(
    backend: Arc<dyn Backend>,
    first: QueueId,
    own: Arc<ConsumerSlots>,
    open: impl Fn(&QueueId) -> Arc<ConsumerSlots>,
) {
    let mut notices = backend.router().notices.subscribe();
    while !own.is_closed() {
        let mut leftovers = Vec::new();
        let mut next = first.clone();
        // After a failure here, the bus has everything looked at again.
        while backend.has_queue(&next).await == Ok(true) {
            leftovers.push(next.clone());
            next.partition += 1;
        }
        join_all(leftovers.iter().map(|queue| drain(&*backend, queue, open(queue), &own))).await;

        tokio::select! {
            () = own.until(|| own.is_closed()) => {}
            () = catalog_change(&mut notices) => notices = notices.resubscribe(),
        }
    }
}

async fn catalog_change(notices: &mut broadcast::Receiver<Notice>) {
    while notices.recv().await.is_ok_and(|notice| !matches!(notice, Notice::CatalogChanged | Notice::Resync))
    {
    }
}

async fn drain(backend: &dyn Backend, queue: &QueueId, slots: Arc<ConsumerSlots>, own: &ConsumerSlots) {
    let close_when_quiet = async {
        let mut last_call = Instant::now();
        while !own.is_closed() && last_call.elapsed() < QUIET {
            slots.pause(own.capacity() == 0);
            if !backend.depth(queue).await.is_ok_and(|depth| depth.waiting + depth.running == 0) {
                last_call = Instant::now();
            }
            let _ = timeout(POLL, own.until(|| own.is_closed())).await;
        }
        slots.close();
    };
    tokio::join!(backend.consume(queue.clone(), slots.clone()), close_when_quiet);
}
