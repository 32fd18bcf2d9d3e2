//! The audit trail on Redis: on each shard, one stream for each sink.

use async_trait::async_trait;
use redis::Value;

use super::RedisBackend;
use crate::backend::AuditLog;
use crate::backend::redis::batch::{BATCH_BYTES, BATCH_CALLS};
use crate::backend::redis::connection::script::{self, KeyList};
use crate::backend::redis::connection::stream;
use crate::backend::redis::queue::settle;
use crate::error::Fallible;
use crate::stored::audit::{Backlog, Entry, Sink};

#[async_trait]
impl AuditLog for RedisBackend {
    async fn append_audit(&self, entries: &[Entry]) -> Fallible<()> {
        let home = self.shards.home();
        // It settles no call, so the queue and its leases are stood in for by a key that is never written.
        let nothing = home.keys.table("");
        let mut rest = entries.iter();
        while rest.len() > 0 {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while batch.len() < BATCH_CALLS
                && bytes < BATCH_BYTES
                && let Some(entry) = rest.next()
            {
                let record = self.seal.encode(&entry.record);
                bytes += record.len() * entry.sinks.len();
                batch.push((entry, record));
            }
            let mut keys = KeyList::starting_with(&[&nothing, &nothing]);
            let steps: Vec<_> = batch
                .iter()
                .flat_map(|(entry, record)| settle::audit_steps(entry, record, home, &mut keys))
                .collect();
            home.query::<()>(&script::SETTLE.on(keys.keys()).arg(("", "", 0, 0)).arg(steps)).await?;
            home.headroom.note_written(bytes);
            home.usage().await;
        }
        Ok(())
    }

    async fn read_audit(&self, sink: Sink, count: usize) -> Fallible<Backlog> {
        let mut backlog = Backlog::default();
        for shard in self.shards.iter() {
            let command =
                script::READ_AUDIT.on([shard.keys.audit(sink), shard.keys.audit_losses()]).arg(count);
            let (entries, waiting, lost): (Value, u64, u64) = shard.query_bulk(&command).await?;
            for (id, record) in stream::entries::<String>(entries) {
                // One that cannot be opened stays, for a gateway that has its key.
                if let Some(record) = self.seal.decode(&record) {
                    backlog.records.push(record);
                    backlog.places.push((shard.index, id));
                }
            }
            backlog.waiting += waiting;
            backlog.lost += lost;
        }
        Ok(backlog)
    }

    async fn confirm_audit(&self, sink: Sink, places: &[(u16, String)]) -> Fallible<()> {
        for places in places.chunk_by(|a, b| a.0 == b.0) {
            let shard = &self.shards.inboxes[usize::from(places[0].0)].shard;
            let ids: Vec<_> = places.iter().map(|(_, id)| id).collect();
            let command = script::CONFIRM_AUDIT.on([shard.keys.audit(sink), shard.keys.audit_shares(sink)]);
            shard.query::<()>(&command.arg(ids)).await?;
        }
        Ok(())
    }
}
