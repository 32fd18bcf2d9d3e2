//! What the bus gives up as its memory fills, and in which order.

/// What bytes are stored for. Each may fill the store up to its own mark, so the earlier here go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// A log for resuming, or a cached result: no call fails for want of it.
    Extra,
    /// A small event of a stream that may have been given event ids while there was room for that.
    Sequel,
    /// What must stay once it is taken on: a task or an idempotency key with its outcome, a subscription, or a request
    /// for approval.
    Promise,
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
    /// For a party that has stored `own` bytes, which then count twice. So it may have no more than it leaves free
    /// below a mark, and one that has little finds room.
    pub(crate) fn for_party(self, own: usize) -> Self {
        Self { used: self.used + own.min(self.used), ..self }
    }

    /// How many audit records of this size may wait for a sink: once memory is short, a sixteenth of it.
    pub(crate) fn bound_on_backlog(self, max_backlog: usize, size: usize) -> usize {
        if self.allows(Purpose::Extra, size) {
            max_backlog
        } else {
            max_backlog.min(self.limit / 16 / size.max(1))
        }
    }

    pub(crate) fn allows(self, purpose: Purpose, bytes: usize) -> bool {
        let sixteenths = match purpose {
            Purpose::Extra => 8,
            Purpose::Sequel => 9,
            Purpose::Promise => 11,
            Purpose::Waiting => 12,
            Purpose::Transit => 14,
        };
        // What stays for long may take no more than it leaves, so that large values never keep small ones out.
        let needed = if purpose <= Purpose::Promise { 2 * bytes } else { bytes };
        self.used + needed <= self.limit / 16 * sixteenths
    }
}
