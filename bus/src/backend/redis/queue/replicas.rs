//! Makes sure that replicas know of a delivery before an unsafe call starts.
//!
//! Replication is asynchronous. A replica that was promoted without knowing would deliver the call again.

use std::time::Duration;

use tokio::time::Instant;

use super::handle::QueueHandle;
use crate::backend::redis::connection::fault::{Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::Command;
use crate::backend::redis::shards::DedicatedConnection;

const WAIT: Duration = Duration::from_millis(500);
/// A replica that falls silent may just have been promoted. Sentinel and Cluster tell within this time.
const PROMOTION_DELAY: Duration = Duration::from_millis(1500);
/// How long to do without a replica that did not answer, rather than stall every batch on it.
const HOLD_OFF: Duration = Duration::from_secs(30);

/// What one connection expects of its master's replicas.
#[derive(Default)]
pub(crate) struct Replicas {
    expected: usize,
    short_since: Option<Instant>,
}

impl Replicas {
    /// Raises the expectation to the replicas now online. Only a failed [`confirm`](Self::confirm)
    /// lowers it, because a promoted replica also leaves the list.
    pub(crate) async fn count(&mut self, connection: &mut DedicatedConnection) -> Result<(), Fault> {
        if self.short_since.is_none_or(|since| since.elapsed() > HOLD_OFF) {
            let info: String =
                connection.send(&Command::plain("INFO").arg("replication"), REPLY_TIMEOUT).await?;
            self.expected = self.expected.max(info.matches("state=online").count());
        }
        Ok(())
    }

    /// Waits until the replicas have everything written on `connection`. Fails if the master was deposed.
    pub(crate) async fn confirm(
        &mut self,
        connection: &mut DedicatedConnection,
        queue: &QueueHandle,
    ) -> Result<(), Fault> {
        if self.expected == 0 {
            return Ok(());
        }
        // WAIT covers a connection's own writes, and Redis does not count a blocked read's delivery as one.
        let mark = Command::plain("PEXPIRE").arg((&queue.leases, HOLD_OFF.as_millis() as u64 * 2));
        if !connection.send::<bool>(&mark, REPLY_TIMEOUT).await? {
            return Err(Fault::refused("the lease was lost"));
        }
        let wait = Command::plain("WAIT").arg(self.expected).arg(WAIT.as_millis() as u64);
        let confirmed: usize = connection.send(&wait, WAIT + REPLY_TIMEOUT).await?;
        if confirmed < self.expected {
            tokio::time::sleep(PROMOTION_DELAY).await;
            queue.shard().confirm_master().await?;
            connection.send::<()>(&Command::plain("PING"), REPLY_TIMEOUT).await?;
            tracing::warn!(
                expected = self.expected,
                confirmed,
                "a Redis replica is not keeping up; going on without it"
            );
            *self = Self { expected: confirmed, short_since: Some(Instant::now()) };
        }
        Ok(())
    }
}
