//! Counts the bytes that the back end stores, as Redis counts its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::room::Usage;
use crate::routing::Router;
use crate::share::Budgets;

/// The store may hold this many times what one stage of a process may.
const BUDGETS_OF_ROOM: usize = 4;

#[derive(Default)]
pub(super) struct Meter(Arc<AtomicUsize>);

/// Lies beside a stored value, and counts its bytes.
pub(super) struct Counted(Arc<AtomicUsize>, usize);

impl Meter {
    pub(super) fn count(&self, bytes: usize) -> Counted {
        self.0.fetch_add(bytes, Ordering::Relaxed);
        Counted(self.0.clone(), bytes)
    }

    pub(super) fn usage(&self, process: &Router) -> Usage {
        let Budgets { requests, responses, .. } = &process.budgets;
        let limit = requests.total().max(responses.total()).saturating_mul(BUDGETS_OF_ROOM);
        Usage { used: self.0.load(Ordering::Relaxed), limit }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}
