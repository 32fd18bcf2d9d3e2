//! The audit trail in memory.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::share::{Place, Places};
use crate::stored::audit::{Backlog, Entry, Record, Sink};

/// The records that wait, for each sink.
#[derive(Default)]
pub(super) struct Backlogs(Mutex<[SinkBacklog; 2]>);

#[derive(Default)]
struct SinkBacklog {
    records: BTreeMap<u64, (Record, Place)>,
    places: Places,
    serial: u64,
    lost: u64,
}

impl Backlogs {
    pub(super) fn append(&self, entry: &Entry) {
        let mut backlogs = self.0.lock();
        for sink in &entry.sinks {
            let backlog = &mut backlogs[*sink as usize];
            backlog.serial += 1;
            if let Some(place) = backlog.places.take(entry.party(), entry.max_backlog) {
                backlog.records.insert(backlog.serial, (entry.record.clone(), place));
            } else {
                backlog.lost += 1;
            }
        }
    }

    pub(super) fn read(&self, sink: Sink, count: usize) -> Backlog {
        let backlog = &self.0.lock()[sink as usize];
        let oldest = backlog.records.iter().take(count);
        let (places, records) =
            oldest.map(|(serial, (record, _))| ((0, serial.to_string()), record.clone())).unzip();
        Backlog { records, places, waiting: backlog.records.len() as u64, lost: backlog.lost }
    }

    pub(super) fn confirm(&self, sink: Sink, places: &[(u16, String)]) {
        let backlog = &mut self.0.lock()[sink as usize];
        for (_, serial) in places {
            if let Ok(serial) = serial.parse() {
                backlog.records.remove(&serial);
            }
        }
    }
}
