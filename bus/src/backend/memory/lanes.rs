//! The order in which waiting calls start: each party's own in order, and the parties in turns.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;

use crate::stored::{EntryId, Party};

#[derive(Default)]
pub(super) struct Lanes {
    /// A lane stays, even if it has been emptied, until its party's turn.
    lanes: HashMap<Party, BTreeSet<EntryId>>,
    turns: VecDeque<Party>,
    last: Option<Party>,
}

impl Lanes {
    pub(super) fn insert(&mut self, party: Party, entry: EntryId) {
        let open = || {
            self.turns.push_back(party);
            BTreeSet::new()
        };
        self.lanes.entry(party).or_insert_with(open).insert(entry);
    }

    pub(super) fn remove(&mut self, party: Party, entry: EntryId) {
        if let Some(lane) = self.lanes.get_mut(&party) {
            lane.remove(&entry);
        }
    }

    /// How many calls a party has here, and how many other parties there are.
    pub(super) fn share_of(&self, party: Party) -> (usize, usize) {
        let own = self.lanes.get(&party);
        (own.map_or(0, BTreeSet::len), self.lanes.len() - usize::from(own.is_some()))
    }

    pub(super) fn pop(&mut self) -> Option<EntryId> {
        // Who was served last lets those go first who have come since.
        if self.last.is_some() && self.turns.front() == self.last.as_ref() {
            self.turns.rotate_left(1);
        }
        loop {
            let party = self.turns.pop_front()?;
            let lane = self.lanes.get_mut(&party)?;
            let next = lane.pop_first();
            if lane.is_empty() {
                self.lanes.remove(&party);
            } else {
                self.turns.push_back(party);
            }
            if next.is_some() {
                self.last = Some(party);
                return next;
            }
        }
    }
}
