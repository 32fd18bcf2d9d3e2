//! Fetches the parameters of a large call, once this worker has room for them.

use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::{Failure, Json, Reason};
use tokio::time::Instant;

use super::handle::QueueHandle;
use super::recovery;
use crate::backend::outbox::{Outbox, Receipt, Report};
use crate::backend::slots::{ClaimedCall, Slot};
use crate::share::Budget;
use crate::stored::{Call, Parcel};

pub(super) struct Download {
    pub(super) queue: Arc<QueueHandle>,
    pub(super) budget: Budget,
    pub(super) slot: Slot,
    pub(super) receipt: Receipt,
    pub(super) call: Call,
    pub(super) waited: Duration,
}

impl Download {
    /// Delivers the call, or ends it.
    pub(super) async fn run(self, parcel: Parcel) {
        let Self { queue, budget, slot, receipt, mut call, waited } = self;
        let (slots, began) = (slot.0.clone(), Instant::now());
        let fetch = async {
            let charge = budget.await_room(call.party(), parcel.size).await;
            let bytes = queue.parcels.get(parcel, Duration::MAX).await.ok()??;
            Some((Json::from_string(String::from_utf8(bytes).ok()?).ok()?, charge))
        };
        let fetched = tokio::select! {
            fetched = tokio::time::timeout(call.timeout().saturating_sub(waited), fetch) => fetched,
            () = slots.until(|| slots.is_closed()) => {
                return queue.report(&receipt, Report::Release { attempt: receipt.attempt });
            }
        };

        let failure = match fetched {
            Ok(Some((params, charge))) => {
                call.params = Some(params);
                let (call, waited) = (Arc::new(call), waited + began.elapsed());
                return slots.deliver(ClaimedCall {
                    call,
                    receipt,
                    waited,
                    outbox: queue,
                    slot,
                    charge: Some(charge),
                });
            }
            Ok(None) => Failure::not_run(Reason::Unavailable, "the queue lost the call's arguments"),
            Err(_) => Failure::not_run(
                Reason::Timeout,
                "the call's arguments did not reach a worker before its deadline",
            ),
        };
        recovery::end(
            &queue,
            &receipt,
            &call,
            Failure { may_have_run: receipt.attempt > 1, ..failure }.into(),
        );
    }
}
