//! For how long calls have lately held their slots.

use std::time::Duration;

use tokio::time::Instant;

/// One slow start says little.
const MIN_CALLS: u32 = 4;
const RECENT_CALLS: u32 = 16;
/// After a silence this much longer than a call, the server may be another.
const MEMORY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Pace {
    mean: Duration,
    calls: u32,
    last_end: Option<Instant>,
}

impl Pace {
    pub(super) fn note(&mut self, took: Duration, now: Instant) {
        self.calls = if self.is_recent(now) { RECENT_CALLS.min(self.calls + 1) } else { 1 };
        self.mean = (self.mean * (self.calls - 1) + took) / self.calls;
        self.last_end = Some(now);
    }

    /// Zero if it is not known.
    pub(super) fn mean(&self) -> Duration {
        if self.calls >= MIN_CALLS && self.is_recent(Instant::now()) { self.mean } else { Duration::ZERO }
    }

    fn is_recent(&self, now: Instant) -> bool {
        self.last_end.is_some_and(|last| now - last < MEMORY + 2 * self.mean)
    }
}
