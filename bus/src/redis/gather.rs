//! Makes batches as large as the load allows, without making a lone call wait.

/// Past this, a larger batch saves little, and leaves the next process idle while it fills.
const ENOUGH: usize = 16;

/// Lets other tasks and the sockets run for as long as that brings more work. A script call costs Redis
/// several times what one more call in it does. `waiting` counts the work, and `last` is the size of
/// the previous batch.
pub(super) async fn gather(last: usize, waiting: impl Fn() -> usize) {
    let mut seen = None;
    while last > 1 && waiting() < ENOUGH && seen.replace(waiting()) != Some(waiting()) {
        tokio::task::yield_now().await;
    }
}
