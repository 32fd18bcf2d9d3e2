//! Something that a loop does now and then.

use std::time::Duration;

use tokio::time::Instant;

/// It is due at first.
#[derive(Default)]
pub(super) struct Duty(Option<Instant>);

impl Duty {
    /// If it is, it counts as done from now.
    pub(super) fn is_due(&mut self, interval: Duration) -> bool {
        let is_due = self.0.is_none_or(|done| done.elapsed() >= interval);
        if is_due {
            self.0 = Some(Instant::now());
        }
        is_due
    }
}
