//! The audit trail in memory.

use std::collections::BTreeMap;

use async_trait::async_trait;

use super::Memory;
use crate::audit::{Backlog, Entry, Record, Sink};
use crate::backend::{self, Fallible};

/// The records that wait for one sink.
#[derive(Default)]
pub(super) struct Trail {
    records: BTreeMap<u64, Record>,
    serial: u64,
    lost: u64,
}

impl Memory {
    pub(super) fn append(&self, entry: &Entry) {
        let mut trails = self.0.trails.lock();
        for sink in &entry.sinks {
            let trail = &mut trails[*sink as usize];
            trail.serial += 1;
            match trail.records.len() < entry.max_backlog {
                true => drop(trail.records.insert(trail.serial, entry.record.clone())),
                false => trail.lost += 1,
            }
        }
    }
}

#[async_trait]
impl backend::Trail for Memory {
    async fn append_audit(&self, entries: &[Entry]) -> Fallible<()> {
        entries.iter().for_each(|entry| self.append(entry));
        Ok(())
    }

    async fn read_audit(&self, sink: Sink, count: usize) -> Fallible<Backlog> {
        let trail = &self.0.trails.lock()[sink as usize];
        let (places, records) = trail
            .records
            .iter()
            .take(count)
            .map(|(serial, record)| ((0, serial.to_string()), record.clone()))
            .unzip();
        Ok(Backlog { records, places, waiting: trail.records.len() as u64, lost: trail.lost })
    }

    async fn confirm_audit(&self, sink: Sink, places: &[(u16, String)]) -> Fallible<()> {
        let trail = &mut self.0.trails.lock()[sink as usize];
        places
            .iter()
            .filter_map(|(_, serial)| serial.parse().ok())
            .for_each(|serial: u64| drop(trail.records.remove(&serial)));
        Ok(())
    }
}
