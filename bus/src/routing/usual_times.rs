//! How long the calls of each tool have lately taken, at the least.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use mcpq_protocol::ServerName;

/// Tools that share a place get the time of the quicker, which costs the other only some batching.
const PLACES: usize = 4096;
/// A time falls at once, and rises by this fraction of the difference.
const RISE: u32 = 32;

/// In microseconds.
pub(crate) struct UsualTimes(Box<[AtomicU32]>);

#[derive(Clone, Copy)]
pub(crate) struct ToolPlace(usize);

impl ToolPlace {
    pub(crate) fn of(server: &ServerName, subject: Option<&str>) -> Self {
        Self(foldhash::fast::FixedState::default().hash_one((server, subject)) as usize % PLACES)
    }
}

impl Default for UsualTimes {
    fn default() -> Self {
        Self((0..PLACES).map(|_| AtomicU32::new(0)).collect())
    }
}

impl UsualTimes {
    pub(crate) fn of(&self, tool: ToolPlace) -> Duration {
        Duration::from_micros(self.0[tool.0].load(Ordering::Relaxed).into())
    }

    pub(crate) fn note(&self, tool: ToolPlace, took: Duration) {
        let (usual, took) =
            (self.0[tool.0].load(Ordering::Relaxed), took.as_micros().try_into().unwrap_or(u32::MAX));
        self.0[tool.0].store(took.min(usual + took.saturating_sub(usual) / RISE), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_quick_call_outweighs_many_slow_ones() {
        let (times, tool) = (UsualTimes::default(), ToolPlace(0));
        for _ in 0..100 {
            times.note(tool, Duration::from_secs(1));
        }
        assert!(times.of(tool) > Duration::from_millis(900));

        times.note(tool, Duration::from_millis(2));
        times.note(tool, Duration::from_secs(1));

        assert!(times.of(tool) < Duration::from_millis(40));
    }
}
