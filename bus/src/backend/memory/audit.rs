//! The audit trail in memory.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::meter::{Counted, Meter};
use crate::routing::Router;
use crate::share::{Place, Places};
use crate::stored::audit::{Backlog, Entry, Record, Sink};

/// About what a record takes, beside its arguments and its result.
const RECORD_BYTES: usize = 512;

/// The records that wait, for each sink.
#[derive(Default)]
pub(super) struct Backlogs(Mutex<[SinkBacklog; 2]>);

#[derive(Default)]
struct SinkBacklog {
    records: BTreeMap<u64, (Record, Place, Counted)>,
    places: Places,
    serial: u64,
    lost: u64,
}

impl Backlogs {
    pub(super) fn append(&self, entry: &Entry, meter: &Meter, process: &Router) {
        let Record { arguments, result, .. } = &entry.record;
        let size = RECORD_BYTES
            + [arguments, result].into_iter().flatten().map(|json| json.as_str().len()).sum::<usize>();
        let bound = meter.usage(process).bound_on_backlog(entry.max_backlog, size);
        let mut backlogs = self.0.lock();
        for sink in &entry.sinks {
            let backlog = &mut backlogs[*sink as usize];
            backlog.serial += 1;
            if let Some(place) = backlog.places.take(entry.party(), bound) {
                backlog.records.insert(backlog.serial, (entry.record.clone(), place, meter.count(size)));
            } else {
                backlog.lost += 1;
            }
        }
    }

    pub(super) fn read(&self, sink: Sink, count: usize) -> Backlog {
        let backlog = &self.0.lock()[sink as usize];
        let oldest = backlog.records.iter().take(count);
        let (places, records) =
            oldest.map(|(serial, (record, ..))| ((0, serial.to_string()), record.clone())).unzip();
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
