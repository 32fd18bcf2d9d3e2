//! Sessions, records and tables on Redis.

use async_trait::async_trait;

use super::Redis;
use super::script::{self, Command};
use crate::SessionId;
use crate::backend::{Edit, Fallible, RecordAction, Store};

/// Above this, a table's value goes by a connection of its own.
const BULKY: usize = 256 << 10;

impl Redis {
    async fn on_session<T: redis::FromRedisValue>(
        &self,
        script: &'static script::Script,
        id: SessionId,
        arguments: impl redis::ToRedisArgs,
    ) -> Fallible<T> {
        let shard = self.cluster.shard_of_session(id);
        let command =
            script.on([shard.keys.sessions(), shard.keys.session(id)]).arg(self.cluster.session_idle_ms);
        shard.query(&command.arg(arguments)).await
    }
}

#[async_trait]
impl Store for Redis {
    async fn open_session(&self, id: SessionId, max_sessions: usize) -> Fallible<bool> {
        self.on_session(&script::OPEN_SESSION, id, max_sessions.div_ceil(self.cluster.shards().into())).await
    }

    async fn session(
        &self,
        id: SessionId,
        edit: Option<(&str, Option<&str>)>,
    ) -> Fallible<Option<Vec<(String, String)>>> {
        let arguments = match edit {
            None => vec!["read"],
            Some((field, Some(value))) => vec!["set", field, value],
            Some((field, None)) => vec!["remove", field],
        };
        self.on_session(&script::SESSION, id, arguments).await
    }

    async fn close_session(&self, id: SessionId) -> Fallible<bool> {
        Ok(self.on_session::<Option<Vec<String>>>(&script::SESSION, id, "close").await?.is_some())
    }

    async fn count_sessions(&self) -> Fallible<u64> {
        let mut total = 0;
        for shard in self.cluster.inboxes.iter().map(|inbox| &inbox.shard) {
            total += shard.query::<u64>(&script::COUNT_SESSIONS.on([shard.keys.sessions()])).await?;
        }
        Ok(total)
    }

    async fn record(&self, key: &str, action: RecordAction) -> Fallible<Option<Vec<u8>>> {
        let shard = &self.cluster.inbox_of_name(key, 0).shard;
        let key = shard.keys.record(key);
        let set = |value, life: std::time::Duration| {
            Command::plain("SET").arg((&key, value, "GET", "PX", life.as_millis().max(1) as u64))
        };
        let command = match action {
            RecordAction::Get => Command::plain("GET").arg(&key),
            RecordAction::Take => Command::plain("GETDEL").arg(&key),
            RecordAction::Put(value, life) => set(value, life),
            RecordAction::PutIfAbsent(value, life) => set(value, life).arg("NX"),
        };
        shard.query(&command).await
    }

    async fn edit_tables(&self, edits: &[Edit]) -> Fallible<()> {
        let home = self.cluster.home();
        let mut command = script::EDIT_TABLES.on(edits.iter().map(|edit| home.keys.table(&edit.table)));
        for Edit { row, value, life, only_if_absent, .. } in edits {
            let action = match value {
                None => "remove",
                Some(_) if *only_if_absent => "add",
                Some(_) => "set",
            };
            command.push((
                row,
                action,
                life.map_or(0, |life| life.as_millis().max(1) as u64),
                value.as_deref().unwrap_or_default(),
            ));
        }
        let bulky = edits.iter().any(|edit| edit.value.as_ref().is_some_and(|value| value.len() > BULKY));
        if bulky { home.query_bulk(&command).await } else { home.query(&command).await }
    }

    async fn read_table(&self, table: &str, row: Option<&str>) -> Fallible<Vec<(String, Vec<u8>)>> {
        let home = self.cluster.home();
        let command = script::READ_TABLE.on([home.keys.table(table)]).arg(row);
        // Tables with large rows are the ones that are read a row at a time.
        if row.is_some() { home.query_bulk(&command).await } else { home.query(&command).await }
    }
}
