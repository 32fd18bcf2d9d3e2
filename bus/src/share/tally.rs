//! How many bytes each party has in the store, as far as this process has put them there.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::stored::Party;

/// What expires within the same step is counted together.
const STEP: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Tally(Arc<Mutex<Counts>>);

struct Counts {
    began: Instant,
    by_party: HashMap<Party, usize>,
    /// By the step at which it is gone.
    expiring: BTreeMap<u64, HashMap<Party, usize>>,
}

/// Counts bytes for as long as it lives.
pub(crate) struct Tallied(Tally, Party, usize);

impl Default for Tally {
    fn default() -> Self {
        let counts =
            Counts { began: Instant::now(), by_party: HashMap::default(), expiring: BTreeMap::new() };
        Self(Arc::new(Mutex::new(counts)))
    }
}

impl Tally {
    pub(crate) fn of(&self, party: Party) -> usize {
        let mut counts = self.0.lock();
        counts.drop_expired();
        counts.by_party.get(&party).copied().unwrap_or(0)
    }

    pub(crate) fn add_for(&self, party: Party, bytes: usize, life: Duration) {
        let mut counts = self.0.lock();
        counts.drop_expired();
        let step = counts.step_after(life);
        *counts.by_party.entry(party).or_default() += bytes;
        *counts.expiring.entry(step).or_default().entry(party).or_default() += bytes;
    }

    pub(crate) fn add(&self, party: Party, bytes: usize) -> Tallied {
        *self.0.lock().by_party.entry(party).or_default() += bytes;
        Tallied(self.clone(), party, bytes)
    }
}

impl Counts {
    fn step_after(&self, time: Duration) -> u64 {
        self.began.elapsed().saturating_add(time).as_secs() / STEP.as_secs()
    }

    fn drop_expired(&mut self) {
        let now = self.step_after(Duration::ZERO);
        while let Some(due) = self.expiring.first_entry().filter(|due| *due.key() < now) {
            for (party, bytes) in due.remove() {
                self.subtract(party, bytes);
            }
        }
    }

    fn subtract(&mut self, party: Party, bytes: usize) {
        if let Some(own) = self.by_party.remove(&party).filter(|own| *own > bytes) {
            self.by_party.insert(party, own - bytes);
        }
    }
}

impl Drop for Tallied {
    fn drop(&mut self) {
        self.0.0.lock().subtract(self.1, self.2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_has_expired_is_dropped_even_if_nobody_asks() {
        let tally = Tally::default();
        tally.add_for(Party::default(), 100, Duration::ZERO);
        tally.0.lock().began -= 2 * STEP;

        tally.add_for(Party::default(), 7, Duration::ZERO);

        let counts = tally.0.lock();
        assert_eq!((counts.expiring.len(), counts.by_party[&Party::default()]), (1, 7));
    }
}
