//! Charges the large bodies that a gateway holds to their callers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::body::Body;
use mcpq_bus::{Budget, Budgets, Charge};
use mcpq_config::Limits;
use mcpq_protocol::{Failure, Reason};
use parking_lot::Mutex;

use crate::http::{Backlogs, may_exceed, metered};
use crate::request::Client;

/// A body of up to this size fits in the buffer that its connection has anyway.
const FREE_BODY: usize = 8 << 10;

pub(crate) struct ByteLimits {
    requests: Budget,
    pub(crate) backlogs: Backlogs,
}

/// Is given back when dropped.
pub(crate) type RequestCharge = Option<Arc<Mutex<Charge>>>;

impl ByteLimits {
    pub(super) fn new(budgets: &Budgets, limits: &Limits) -> Self {
        let backlogs = Backlogs { large: budgets.responses.clone(), small: Budget::default() };
        let bytes = Self { requests: budgets.requests.clone(), backlogs };
        bytes.reconfigure(limits);
        bytes
    }

    pub(super) fn reconfigure(&self, limits: &Limits) {
        let total = limits.max_bytes_in_flight.unwrap_or_else(Budget::default_total);
        // Otherwise a body that is allowed could never arrive.
        self.requests.set_total(total.max(limits.max_body.saturating_mul(2)));
        self.backlogs.large.set_total(total);
        self.backlogs.small.set_total(total);
    }

    /// Has a large body charged as it arrives, so that announcing one costs others nothing.
    pub(crate) fn meter(&self, client: &Client, body: Body) -> (Body, RequestCharge) {
        if !may_exceed(&body, FREE_BODY) {
            return (body, None);
        }
        let charge = Arc::new(Mutex::new(self.requests.charge(client.party, 0)));
        // What is read once the request has been answered is thrown away.
        let while_held = Arc::downgrade(&charge);
        let has_room = move |bytes| while_held.upgrade().is_none_or(|charge| charge.lock().try_add(bytes));
        (metered(body, has_room), Some(charge))
    }

    /// Refuses a call whose result would only be thrown away.
    pub(super) fn check_reading(&self, client: &Client) -> Result<(), Failure> {
        if self.backlogs.large.is_stuck(client.party) {
            return Err(Failure::not_run(
                Reason::Overloaded,
                "this caller has too many bytes of responses that it is not reading",
            ));
        }
        Ok(())
    }
}

/// The bytes left for results that are gathered into one response.
pub(crate) struct Allowance(AtomicUsize);

impl Allowance {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self(limits.max_result.into())
    }

    pub(crate) fn take(&self, bytes: usize) -> Result<(), Failure> {
        let taken = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes));
        let message = "the results of this request come to more than max_result together";
        taken.map(drop).map_err(|_| Failure::maybe_run(Reason::TooLarge, message))
    }
}
