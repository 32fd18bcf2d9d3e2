//! Makes sure that replicas know of a delivery before an unsafe call starts.
//!
//! Replication is asynchronous. A replica that was promoted without knowing would deliver the call again.

use std::time::Duration;

use parking_lot::Mutex;

use super::shard::{DedicatedConnection, Shard};
use crate::backend::redis::connection::fault::{Fault, REPLY_TIMEOUT};
use crate::backend::redis::connection::script::Command;

const WAIT: Duration = Duration::from_millis(500);
/// A replica that falls silent may just have been promoted. Sentinel and Cluster tell within this time.
const PROMOTION_DELAY: Duration = Duration::from_millis(1500);
/// A replica that has been behind is relied on again once it confirms a write this quickly.
const PROBE: Duration = Duration::from_millis(50);
/// As in `renew.lua`.
const LEASES_LIFE: Duration = Duration::from_secs(60);

/// What this process expects of a master's replicas. It outlasts a connection, because a master whose replica has just
/// been promoted tells a new one that it has none.
#[derive(Default)]
pub(crate) struct Replicas(Mutex<Expectation>);

#[derive(Clone, Copy, Default)]
struct Expectation {
    /// Of the master that it is about.
    incarnation: u64,
    count: usize,
    /// Whether a replica has failed to confirm, and is being done without.
    is_short: bool,
}

impl Replicas {
    fn expectation(&self, shard: &Shard) -> Expectation {
        let (mut expectation, incarnation) = (self.0.lock(), shard.incarnation());
        if expectation.incarnation != incarnation {
            *expectation = Expectation { incarnation, ..Expectation::default() };
        }
        *expectation
    }

    fn update(&self, before: Expectation, change: impl FnOnce(&mut Expectation)) {
        let mut expectation = self.0.lock();
        if expectation.incarnation == before.incarnation {
            change(&mut expectation);
        }
    }

    /// Raises the expectation to the replicas now online. Only a failed [`confirm`](Self::confirm)
    /// lowers it, because a promoted replica also leaves the list.
    pub(crate) async fn count(
        &self,
        shard: &Shard,
        connection: &mut DedicatedConnection,
        leases: &str,
    ) -> Result<(), Fault> {
        let before = self.expectation(shard);
        let info: String = connection.send(&Command::plain("INFO").arg("replication"), REPLY_TIMEOUT).await?;
        let online = info.matches("state=online").count();
        if online > before.count {
            let usable =
                if before.is_short { wait(connection, leases, online, PROBE).await? } else { online };
            self.update(before, |it| (it.count, it.is_short) = (it.count.max(usable), usable < online));
        }
        Ok(())
    }

    /// Waits until the replicas have everything written on `connection`. Fails if the master was deposed.
    pub(crate) async fn confirm(
        &self,
        shard: &Shard,
        connection: &mut DedicatedConnection,
        leases: &str,
    ) -> Result<(), Fault> {
        let expected = self.expectation(shard);
        if expected.count == 0 {
            // The expectation may be about this connection's successor.
            return connection.check_master();
        }
        let confirmed = wait(connection, leases, expected.count, WAIT).await?;
        if confirmed < expected.count {
            tokio::time::sleep(PROMOTION_DELAY).await;
            shard.confirm_master().await?;
            connection.send::<()>(&Command::plain("PING"), REPLY_TIMEOUT).await?;
            tracing::warn!(
                expected = expected.count,
                confirmed,
                "a Redis replica is not keeping up; going on without it"
            );
            self.update(expected, |it| (it.count, it.is_short) = (confirmed, true));
        }
        Ok(())
    }
}

/// How many replicas have all that was written on `connection`, once `count` have or `patience` is over.
async fn wait(
    connection: &mut DedicatedConnection,
    leases: &str,
    count: usize,
    patience: Duration,
) -> Result<usize, Fault> {
    // WAIT covers a connection's own writes, and Redis does not count a blocked read's delivery as one.
    let mut commands = redis::pipe();
    commands.cmd("PEXPIRE").arg((leases, LEASES_LIFE.as_millis() as u64));
    commands.cmd("WAIT").arg((count, patience.as_millis() as u64));
    let (has_leases, confirmed): (bool, usize) = connection.send(&commands, patience + REPLY_TIMEOUT).await?;
    has_leases.then_some(confirmed).ok_or_else(|| Fault::refused("the lease was lost"))
}
