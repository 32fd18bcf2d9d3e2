//! A server's `concurrency` on this worker. The bus lends about as many calls as there are slots; this makes it exact.

use std::convert::Infallible;

use mcpq_bus::Handle;
use prometheus::IntGauge;
use tokio::sync::{Semaphore, SemaphorePermit};

pub(super) struct Slots {
    count: usize,
    free: Semaphore,
    in_use: IntGauge,
}

pub(super) struct Slot<'a> {
    slots: &'a Slots,
    _permit: Option<SemaphorePermit<'a>>,
}

impl Slots {
    pub(super) fn new(count: usize, in_use: IntGauge) -> Self {
        Self { count, free: Semaphore::new(count), in_use }
    }

    pub(super) fn running(&self) -> usize {
        self.count - self.free.available_permits()
    }

    pub(super) async fn take(&self) -> Slot<'_> {
        let permit = self.free.acquire().await.ok();
        self.in_use.inc();
        Slot { slots: self, _permit: permit }
    }
}

impl Slot<'_> {
    /// Holds the slot for a running call, except while the call waits for a person's answer.
    pub(super) async fn hold_for(mut self, call: &Handle) -> Infallible {
        let slots = self.slots;
        // A server that is given one call at a time may be unable to take another while it asks.
        if slots.count == 1 {
            return std::future::pending().await;
        }
        loop {
            call.until_asked_is(true).await;
            let Some(aside) = call.stand_aside() else { break };
            drop(self);
            call.until_asked_is(false).await;
            drop(aside);
            // The server goes on regardless, but no other call starts until this one is counted again.
            self = slots.take().await;
        }
        std::future::pending().await
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.slots.in_use.dec();
    }
}
