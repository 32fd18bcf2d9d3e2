//! Waiting for a condition, with a deadline.

use std::time::Duration;

use anyhow::{Result, anyhow};

/// Long enough for a busy machine. Nothing that works waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` finds something.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> Result<T> {
    let poll = async {
        loop {
            if let Some(found) = probe().await {
                return found;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, poll).await.map_err(|_| anyhow!("gave up waiting for {what}"))
}
