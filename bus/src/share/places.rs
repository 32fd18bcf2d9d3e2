//! A limited number of places, such as streams, that no one caller may take all of.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::stored::Party;

/// Whether a caller who has `own` of the `taken` places may have another.
///
/// A caller may have four times as many as it leaves free. So one alone gets about four fifths, and the last place
/// goes only to a caller who has none.
pub fn has_share(limit: usize, taken: usize, own: usize) -> bool {
    taken < limit && (own == 0 || own < 4 * (limit - taken - 1))
}

#[derive(Clone, Default)]
pub struct Places(Arc<Mutex<Counts>>);

#[derive(Default)]
struct Counts {
    taken: usize,
    by_party: HashMap<Party, usize>,
}

/// Is given back when dropped.
pub struct Place {
    places: Places,
    party: Option<Party>,
}

impl Places {
    /// Callers with no `party` cannot be told apart, so only the limit holds for them.
    pub fn take(&self, party: Option<Party>, limit: usize) -> Option<Place> {
        let mut counts = self.0.lock();
        let own = party.and_then(|party| counts.by_party.get(&party).copied()).unwrap_or(0);
        if !has_share(limit, counts.taken, own) {
            return None;
        }
        counts.taken += 1;
        counts.by_party.extend(party.map(|party| (party, own + 1)));
        Some(Place { places: self.clone(), party })
    }

    pub fn taken(&self) -> usize {
        self.0.lock().taken
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut counts = self.places.0.lock();
        counts.taken -= 1;
        if let Some(party) = self.party
            && let Some(own) = counts.by_party.remove(&party).filter(|own| *own > 1)
        {
            counts.by_party.insert(party, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_newcomer_finds_a_place_until_the_limit() {
        let places = Places::default();
        let take_all =
            |name| std::iter::from_fn(|| places.take(Some(Party::named(name)), 32)).collect::<Vec<_>>();
        let held = ["a", "b", "c", "d", "e"].map(take_all);
        assert_eq!(held.each_ref().map(Vec::len), [25, 5, 1, 1, 0]);
        drop(held);
        assert_eq!(take_all("e").len(), 25);
    }
}
