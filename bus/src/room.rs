//! What the bus gives up as its memory fills, and in which order.

/// What bytes are stored for. Each may fill the store up to its own mark, so the earlier here go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// A log for resuming, or a cached result: no call fails for want of it.
    Extra,
    /// A new task, or a request for approval.
    Promise,
    /// The outcome of a task, or of a call with an idempotency key.
    Outcome,
    /// A call that queues behind others of its party.
    Waiting,
    /// A large value on its way.
    Transit,
}

/// How full a store is, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub(crate) used: usize,
    pub(crate) limit: usize,
}

impl Usage {
    pub(crate) fn allows(self, purpose: Purpose, bytes: usize) -> bool {
        let sixteenths = match purpose {
            Purpose::Extra => 8,
            Purpose::Promise => 10,
            Purpose::Outcome => 11,
            Purpose::Waiting => 12,
            Purpose::Transit => 14,
        };
        // What stays for long may take no more than it leaves, so that large values never keep small ones out.
        let needed = if purpose <= Purpose::Outcome { 2 * bytes } else { bytes };
        self.used + needed <= self.limit / 16 * sixteenths
    }
}
