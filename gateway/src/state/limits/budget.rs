//! Bounds the bytes of large requests that a gateway holds, and shares them out between callers.
//!
//! A body is charged as it arrives, so that announcing one costs others nothing. A caller may hold no more than it
//! leaves free: half of the budget when it is alone, and there is always room for one who comes later.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::body::{Body, HttpBody};
use foldhash::HashMap;
use mcpq_config::Limits;
use parking_lot::Mutex;

use super::memory;
use crate::http::metered;
use crate::request::{Client, Identity};

/// A body of up to this size is no more than its connection's own buffer.
const FREE_BYTES: u64 = 64 << 10;
/// A request is copied several times on its way to the queue.
const MEMORY_PER_BYTE: u64 = 8;
const DEFAULT_WITHOUT_LIMIT: u64 = 1 << 30;

pub(super) struct Budget(Arc<Mutex<Ledger>>);

#[derive(Default)]
struct Ledger {
    total: usize,
    held: usize,
    by_caller: HashMap<Identity, usize>,
}

/// What one request has been charged. It is given back when this is dropped.
pub(crate) struct Charge {
    ledger: Arc<Mutex<Ledger>>,
    caller: Identity,
    bytes: AtomicUsize,
}

impl Budget {
    pub(super) fn new(limits: &Limits) -> Self {
        let budget = Self(Arc::default());
        budget.reconfigure(limits);
        budget
    }

    pub(super) fn reconfigure(&self, limits: &Limits) {
        let by_memory = memory::limit().map_or(DEFAULT_WITHOUT_LIMIT, |limit| limit / MEMORY_PER_BYTE);
        let wanted = limits.max_request_bytes.unwrap_or(by_memory.try_into().unwrap_or(usize::MAX));
        // Otherwise a body that is allowed could never arrive.
        self.0.lock().total = wanted.max(limits.max_body.saturating_mul(2));
    }

    pub(super) fn meter(&self, client: &Client, body: Body) -> (Body, Option<Arc<Charge>>) {
        if body.size_hint().upper().is_some_and(|size| size <= FREE_BYTES) {
            return (body, None);
        }
        let charge =
            Arc::new(Charge { ledger: self.0.clone(), caller: client.by_principal(), bytes: 0.into() });
        // What is read once the request has been answered is thrown away.
        let while_held = Arc::downgrade(&charge);
        (
            metered(body, move |bytes| while_held.upgrade().is_none_or(|charge| charge.add(bytes))),
            Some(charge),
        )
    }
}

impl Charge {
    /// Says whether there was room.
    fn add(&self, bytes: usize) -> bool {
        let mut ledger = self.ledger.lock();
        let own = ledger.by_caller.get(&self.caller).unwrap_or(&0) + bytes;
        let has_room = own <= ledger.total.saturating_sub(ledger.held + bytes);
        if has_room {
            ledger.held += bytes;
            ledger.by_caller.insert(self.caller.clone(), own);
            self.bytes.fetch_add(bytes, Ordering::Relaxed);
        }
        has_room
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let bytes = *self.bytes.get_mut();
        let mut ledger = self.ledger.lock();
        ledger.held -= bytes;
        if let Some(own) = ledger.by_caller.remove(&self.caller).filter(|own| *own > bytes) {
            ledger.by_caller.insert(self.caller.clone(), own - bytes);
        }
    }
}
