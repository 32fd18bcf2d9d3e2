//! Makes sure that replicas know of a delivery before an unsafe call starts.
//!
//! Replication is asynchronous. A replica that was promoted without knowing would deliver the call again.

use std::time::Duration;

use tokio::time::Instant;

use super::fault::{Fault, PATIENCE};
use super::lane::Lane;
use super::script::Command;
use super::shard::Exclusive;

const WAIT: Duration = Duration::from_millis(500);
/// A replica that falls silent may just have been promoted. Sentinel and Cluster tell within this time.
const PROMOTION_NEWS: Duration = Duration::from_millis(1500);
/// How long to do without a replica that did not answer, rather than stall every batch on it.
const HOLD_OFF: Duration = Duration::from_secs(30);

/// What one connection expects of its master's replicas.
#[derive(Default)]
pub(super) struct Replicas {
    expected: usize,
    short_since: Option<Instant>,
}

impl Replicas {
    /// Raises the expectation to the replicas now online. Only a failed [`confirm`](Self::confirm)
    /// lowers it, because a promoted replica also leaves the list.
    pub(super) async fn count(&mut self, connection: &mut Exclusive) -> Result<(), Fault> {
        if self.short_since.is_none_or(|since| since.elapsed() > HOLD_OFF) {
            let info: String = connection.send(&Command::plain("INFO").arg("replication"), PATIENCE).await?;
            self.expected = self.expected.max(info.matches("state=online").count());
        }
        Ok(())
    }

    /// Waits until the replicas have everything written on `connection`. Fails if the master was deposed.
    pub(super) async fn confirm(&mut self, connection: &mut Exclusive, lane: &Lane) -> Result<(), Fault> {
        if self.expected == 0 {
            return Ok(());
        }
        // WAIT covers a connection's own writes, and Redis does not count a blocked read's delivery as one.
        let mark = Command::plain("PEXPIRE").arg((&lane.leases, HOLD_OFF.as_millis() as u64 * 2));
        connection
            .send::<bool>(&mark, PATIENCE)
            .await?
            .then_some(())
            .ok_or_else(|| Fault::refused("the lease was lost"))?;
        let wait = Command::plain("WAIT").arg(self.expected).arg(WAIT.as_millis() as u64);
        let confirmed: usize = connection.send(&wait, WAIT + PATIENCE).await?;
        if confirmed < self.expected {
            tokio::time::sleep(PROMOTION_NEWS).await;
            lane.shard().confirm_master().await?;
            connection.send::<()>(&Command::plain("PING"), PATIENCE).await?;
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
