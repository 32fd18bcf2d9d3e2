//! Makes batches as large as the load allows, without a wait that a caller could notice.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

/// The most keys and arguments that some providers take in one script call, less a few that every call has.
pub(crate) const BATCH_ARGUMENTS: usize = 3999 - 20;
/// The most calls or reports in one script call. A report takes up to 24 keys and arguments: its entry, and a step
/// each for its inbox, its log, its idempotency key and two audit sinks, of which the first three may have keys of
/// their own.
pub(crate) const BATCH_CALLS: usize = BATCH_ARGUMENTS / 24;
/// A batch closes once it holds this much, so that no command holds others up for long, or comes to 1 MiB.
pub(crate) const BATCH_BYTES: usize = 256 << 10;
/// Past this, a larger batch of quick calls saves little, and leaves the next process idle while it fills.
const ENOUGH: usize = 16;
/// A call waits for no more than this fraction of its own time.
const PATIENCE: u32 = 100;
const LONGEST_BEAT_MS: u32 = 8;
const NOTHING_WAITS: u32 = u32::MAX;

/// All beats count from here. So the batches of a process leave together, and Redis gets them in one write.
static FIRST_BEAT: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Says when the batches of one sender leave: for slow calls, at most one in each beat of 1 to 8 ms. A call that comes
/// after a silence finds the beat unused, and goes at once.
pub(crate) struct Pacer {
    /// The shortest that any waiting item asks for.
    beat_ms: AtomicU32,
    shortened: Notify,
}

/// What a sender remembers of its last batch.
#[derive(Default)]
pub(crate) struct LastBatch {
    left_at_ms: u64,
    pub(crate) size: usize,
}

impl Default for Pacer {
    fn default() -> Self {
        Self { beat_ms: AtomicU32::new(NOTHING_WAITS), shortened: Notify::new() }
    }
}

impl Pacer {
    /// Is told of each item before that is passed to the sender, with the time that its call takes.
    pub(crate) fn expect(&self, call_time: Duration) {
        let beat = beat_ms(call_time);
        let before = self.beat_ms.fetch_min(beat, Ordering::AcqRel);
        if beat < before && before != NOTHING_WAITS {
            self.shortened.notify_one();
        }
    }

    /// Waits for company for the first item of a batch. `waiting` counts the others.
    pub(crate) async fn fill(&self, last: &mut LastBatch, waiting: impl Fn() -> usize) {
        if !self.await_beat(last).await && last.size > 1 {
            yield_while_growing(waiting).await;
        }
        self.beat_ms.store(NOTHING_WAITS, Ordering::Release);
        last.left_at_ms = FIRST_BEAT.elapsed().as_millis() as u64;
    }

    /// Says whether it waited.
    async fn await_beat(&self, last: &LastBatch) -> bool {
        let mut has_waited = false;
        while let beat @ 1..=LONGEST_BEAT_MS = self.beat_ms.load(Ordering::Acquire) {
            let due =
                *FIRST_BEAT + Duration::from_millis((last.left_at_ms + 1).next_multiple_of(beat.into()));
            if due <= Instant::now() {
                break;
            }
            has_waited = true;
            let _ = tokio::time::timeout_at(due, self.shortened.notified()).await;
        }
        has_waited
    }
}

/// A power of two, so that the longer beats fall on the shorter ones. Zero for a call that is too quick to wait.
fn beat_ms(call_time: Duration) -> u32 {
    let patience = (call_time / PATIENCE).as_millis().min(LONGEST_BEAT_MS.into());
    patience.checked_ilog2().map_or(0, |exponent| 1 << exponent)
}

/// Lets other tasks and the sockets run for as long as that brings more work. An exchange costs Redis several times
/// what one more call in it does.
async fn yield_while_growing(waiting: impl Fn() -> usize) {
    let mut before = None;
    loop {
        let now = waiting();
        if now >= ENOUGH || before == Some(now) {
            return;
        }
        before = Some(now);
        tokio::task::yield_now().await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const SLOW: Duration = Duration::from_secs(5);

    #[test]
    fn a_beat_is_at_most_a_hundredth_of_its_call() {
        let beats = [0, 99, 100, 250, 799, 800, 3_600_000].map(|ms| beat_ms(Duration::from_millis(ms)));
        assert_eq!(beats, [0, 0, 1, 2, 4, 8, 8]);
    }

    #[tokio::test]
    async fn slow_calls_wait_for_the_next_beat_until_a_quick_one_comes() {
        let (pacer, mut last) = (Pacer::default(), LastBatch { left_at_ms: 3_600_000, size: 1 });
        pacer.expect(SLOW);
        let mut filling = std::pin::pin!(pacer.fill(&mut last, || 0));
        pacer.expect(SLOW);
        assert_eq!((&mut filling).now_or_never(), None);

        pacer.expect(Duration::ZERO);

        assert_eq!(filling.now_or_never(), Some(()));
    }

    #[tokio::test]
    async fn a_slow_call_that_comes_after_a_silence_goes_at_once() {
        tokio::time::sleep_until(*FIRST_BEAT + Duration::from_millis(LONGEST_BEAT_MS.into())).await;
        let pacer = Pacer::default();
        pacer.expect(SLOW);
        assert_eq!(pacer.fill(&mut LastBatch::default(), || 0).now_or_never(), Some(()));
    }
}
