//! Real processes on loopback, each ended when its handle is dropped.

mod node;
mod process;
mod proxy;
mod redis;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, anyhow};
use parking_lot::Mutex;

pub use self::node::{Node, Rig};
pub use self::process::Process;
pub use self::proxy::Proxy;
pub use self::redis::Redis;
pub use rustix::process::Signal;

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

/// A port from below the ephemeral range, so that no outgoing connection takes it meanwhile.
pub fn free_port() -> u16 {
    static HANDED_OUT: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let is_free = |port: &u16| {
        HANDED_OUT.lock().insert(*port) && std::net::TcpStream::connect(("127.0.0.1", *port)).is_err()
    };
    std::iter::repeat_with(|| fastrand::u16(20_000..32_000)).find(is_free).expect("the iterator is endless")
}
