//! The names of keys, and the hash slots that they fall in.
//!
//! All the keys of a shard share a hash tag. A call's queue, leases, log and inboxes are in one shard,
//! so one script can change them together, on Cluster too.

use std::fmt::{self, Write};

use crate::stored::audit::Sink;
use crate::stored::{CallId, Party, ProcessId, QueueId, SessionId, Token};

const SLOTS: u32 = 16_384;

pub(crate) struct Keys {
    stem: String,
    pub(crate) slot: u16,
}

impl Keys {
    /// Shards get slots that are evenly spread, and so do a Cluster's nodes.
    pub(crate) fn of_shard(prefix: &str, shard: u16, shards: u16) -> Self {
        let in_share =
            |(_, slot): &(u32, u16)| u32::from(*slot) * u32::from(shards) / SLOTS == u32::from(shard);
        let (tag, slot) = (0..)
            .map(|tag: u32| (tag, slot_of(&tag.to_string())))
            .find(in_share)
            .expect("every slot has a tag");
        Self { stem: format!("{prefix}:{{{tag}}}:"), slot }
    }

    fn name(&self, rest: fmt::Arguments<'_>) -> String {
        let mut name = String::with_capacity(self.stem.len() + 64);
        name.push_str(&self.stem);
        name.write_fmt(rest).expect("a string takes any text");
        name
    }

    pub(crate) fn queue(&self, queue: &QueueId) -> String {
        self.name(format_args!("queue:{queue}"))
    }

    pub(crate) fn leases(&self, queue: &QueueId) -> String {
        self.name(format_args!("leases:{queue}"))
    }

    pub(crate) fn line(&self, queue: &QueueId) -> String {
        self.name(format_args!("line:{queue}"))
    }

    pub(crate) fn turns(&self, queue: &QueueId) -> String {
        self.name(format_args!("turns:{queue}"))
    }

    /// The channel that names the calls whose logs have grown.
    pub(crate) fn news(&self, queue: &QueueId) -> String {
        self.name(format_args!("news:{queue}"))
    }

    /// Before a process's id, the key of its lease on the queues that it sleeps on.
    pub(crate) fn sleepers(&self) -> String {
        format!("{}asleep:", self.stem)
    }

    pub(crate) fn taken(&self, lease: &str) -> String {
        self.name(format_args!("taken:{lease}"))
    }

    pub(crate) fn key(&self, key: Token) -> String {
        self.name(format_args!("key:{key}"))
    }

    pub(crate) fn key_home(&self, key: Token) -> String {
        self.name(format_args!("key-home:{key}"))
    }

    pub(crate) fn parcel(&self, parcel: Token) -> String {
        self.name(format_args!("parcel:{parcel}"))
    }

    pub(crate) fn process(&self, process: ProcessId) -> String {
        self.name(format_args!("process:{process}"))
    }

    pub(crate) fn inbox(&self, process: ProcessId) -> String {
        self.name(format_args!("inbox:{process}"))
    }

    pub(crate) fn log(&self, call: CallId) -> String {
        self.name(format_args!("log:{call}"))
    }

    pub(crate) fn outcome(&self, call: CallId) -> String {
        self.name(format_args!("outcome:{call}"))
    }

    pub(crate) fn session(&self, session: SessionId) -> String {
        self.name(format_args!("session:{}", session.0))
    }

    pub(crate) fn sessions(&self) -> String {
        format!("{}sessions", self.stem)
    }

    pub(crate) fn sessions_of(&self, party: Party) -> String {
        self.name(format_args!("sessions:{party}"))
    }

    pub(crate) fn notices(&self) -> String {
        format!("{}notices", self.stem)
    }

    pub(crate) fn audit(&self, sink: Sink) -> String {
        [&self.stem, "audit:", sink.as_str()].concat()
    }

    pub(crate) fn audit_shares(&self, sink: Sink) -> String {
        [&self.stem, "audit-shares:", sink.as_str()].concat()
    }

    pub(crate) fn audit_losses(&self) -> String {
        format!("{}audit-losses", self.stem)
    }

    pub(crate) fn bucket(&self, name: &str) -> String {
        [&self.stem, "bucket:", name].concat()
    }

    pub(crate) fn record(&self, name: &str) -> String {
        [&self.stem, "record:", name].concat()
    }

    pub(crate) fn table(&self, name: &str) -> String {
        [&self.stem, "table:", name].concat()
    }
}

/// Redis Cluster's hash: CRC-16/XMODEM, modulo the number of slots.
pub(crate) fn slot_of(tag: &str) -> u16 {
    let mut crc: u16 = 0;
    for byte in tag.bytes() {
        crc ^= u16::from(byte) << 8;
        for _ in 0..8 {
            crc = if crc & 0x8000 == 0 { crc << 1 } else { (crc << 1) ^ 0x1021 };
        }
    }
    crc % SLOTS as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(slot_of("123456789"), 0x31C3);
    }

    #[test]
    fn three_shards_fall_in_three_thirds() {
        assert_eq!([0, 1, 2].map(|shard| Keys::of_shard("p", shard, 3).slot / 5462), [0, 1, 2]);
        assert_eq!(Keys::of_shard("p", 0, 1).notices(), "p:{0}:notices");
    }
}
