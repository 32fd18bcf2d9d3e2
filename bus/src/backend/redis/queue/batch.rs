//! Makes batches as large as the load allows, without making a lone call wait.

/// The most keys and arguments that some providers take in one script call, less a few that every call has.
pub(crate) const BATCH_ARGUMENTS: usize = 3999 - 20;
/// The most calls or reports in one script call. A report takes up to 24 keys and arguments: its entry, and a step
/// each for its inbox, its log, its idempotency key and two audit sinks, of which the first three may have keys of
/// their own.
pub(crate) const BATCH_CALLS: usize = BATCH_ARGUMENTS / 24;
/// A batch closes once it holds this much, so that no command holds others up for long, or comes to 1 MiB.
pub(crate) const BATCH_BYTES: usize = 256 << 10;
/// Past this, a larger batch saves little, and leaves the next process idle while it fills.
const ENOUGH: usize = 16;

/// Lets other tasks and the sockets run for as long as that brings more work. A script call costs Redis
/// several times what one more call in it does. `waiting` counts the work.
pub(crate) async fn fill(previous_size: usize, waiting: impl Fn() -> usize) {
    if previous_size <= 1 {
        return;
    }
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
