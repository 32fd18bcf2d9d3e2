//! Pauses that grow while something keeps failing.

use std::time::Duration;

const FIRST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(60);
/// A stream that stayed open this long was working.
const STABLE_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Backoff {
    last: Option<Duration>,
}

impl Backoff {
    pub(crate) fn is_fresh(&self) -> bool {
        self.last.is_none()
    }

    pub(crate) fn next_pause(&mut self) -> Duration {
        let pause = self.last.map_or(FIRST, |last| (last * 2).min(LONGEST));
        self.last = Some(pause);
        pause
    }

    /// The pause before a stream that was open for `lived` is opened again.
    pub(crate) fn pause_after_stream(&mut self, lived: Duration) -> Duration {
        if lived >= STABLE_AFTER {
            self.last = None;
        }
        self.next_pause()
    }
}
