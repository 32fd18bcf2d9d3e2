//! A reader's lease on a queue, and the consumer names that it reads under.
//!
//! A lease is named `<process>.<serial>`. Each connection under it is a *holder*, named `<lease>.t<serial>`. The
//! `t`, which the first release does not write, tells gateways that it takes calls in turns. While the reader
//! sleeps, the lease names the holder `<lease>.tz`, which never takes a call.
//!
//! On one connection calls arrive in order and without gaps, so the last id received divides a broken
//! connection's calls exactly: those up to it reached this worker, and those past it never started. Calls
//! that are taken in turns come in no order, so `renew.lua` returns those of a taking that was cut short.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::handle::QueueHandle;
use crate::backend::redis::connection::script::{self, Command};
use crate::stored::{EntryId, ProcessId};

/// Long enough to notice a silent connection and make a new one, and short enough to have a dead worker's calls answered
/// within 10 s.
pub(super) const LEASE_LIFE: Duration = Duration::from_secs(6);
const REMEMBERED_HOLDERS: usize = 1024;

static SERIAL: AtomicU64 = AtomicU64::new(0);

pub(crate) struct Lease {
    pub(super) name: String,
    /// The holders whose connections broke, with the last entry that each received.
    broken: Mutex<VecDeque<(Arc<str>, EntryId)>>,
}

/// The name of the lease that a holder belongs to.
pub(super) fn lease_of(holder: &str) -> Option<&str> {
    holder.rsplit_once('.').map(|(lease, _)| lease)
}

impl Lease {
    pub(super) fn new(process: ProcessId) -> Self {
        Self {
            name: format!("{process}.{}", SERIAL.fetch_add(1, Ordering::Relaxed)),
            broken: Mutex::default(),
        }
    }

    pub(super) fn new_holder(&self) -> Arc<str> {
        format!("{}.t{}", self.name, SERIAL.fetch_add(1, Ordering::Relaxed)).into()
    }

    pub(super) fn sleeping_holder(&self) -> String {
        format!("{}.tz", self.name)
    }

    /// A call of `renew.lua`, but for its last three arguments.
    pub(super) fn renewal(&self, queue: &QueueHandle, holder: &str, slots: usize, life: Duration) -> Command {
        script::RENEW
            .on([&queue.key, &queue.leases, &queue.turns, &queue.shard().keys.taken(&self.name)])
            .arg((&self.name, holder, slots, life.as_millis() as u64))
    }

    pub(super) fn owns(&self, holder: &str) -> bool {
        lease_of(holder) == Some(&self.name)
    }

    pub(super) fn note_broken(&self, holder: Arc<str>, last_received: EntryId) {
        let mut broken = self.broken.lock();
        broken.truncate(REMEMBERED_HOLDERS - 1);
        broken.push_front((holder, last_received));
    }

    /// Whether a call in the name of one of its holders is known not to have reached this worker.
    pub(super) fn never_received(&self, holder: &str, entry: EntryId) -> bool {
        self.broken.lock().iter().any(|(name, last_received)| **name == *holder && entry > *last_received)
    }
}
