//! Sessions, records and tables on Redis.

use std::time::Duration;

use async_trait::async_trait;

use super::RedisBackend;
use crate::backend::redis::connection::script;
use crate::backend::redis::connection::script::Command;
use crate::backend::{Edit, RecordAction, Store};
use crate::error::Fallible;
use crate::stored::SessionId;

/// Above this, a table's value goes by a connection of its own.
const BULKY: usize = 256 << 10;

impl RedisBackend {
    async fn on_session<T: redis::FromRedisValue>(
        &self,
        script: &'static script::Script,
        id: SessionId,
        arguments: impl redis::ToRedisArgs,
    ) -> Fallible<T> {
        let shard = self.shards.of_session(id);
        let command =
            script.on([shard.keys.sessions(), shard.keys.session(id)]).arg(self.shards.session_idle_ms);
        shard.query(&command.arg(arguments)).await
    }
}

#[async_trait]
impl Store for RedisBackend {
    async fn open_session(&self, id: SessionId, max_sessions: usize) -> Fallible<bool> {
        self.on_session(&script::OPEN_SESSION, id, max_sessions.div_ceil(self.shards.count().into())).await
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
        for shard in self.shards.iter() {
            total += shard.query::<u64>(&script::COUNT_SESSIONS.on([shard.keys.sessions()])).await?;
        }
        Ok(total)
    }

    async fn record(&self, key: &str, action: RecordAction) -> Fallible<Option<Vec<u8>>> {
        let shard = self.shards.of_name(key);
        let key = shard.keys.record(key);
        let set = |value, life: Duration| {
            Command::plain("SET").arg((&key, value, "GET", "PX", life.as_millis().max(1) as u64))
        };
        let command = match action {
            RecordAction::Get => Command::plain("GET").arg(&key),
            RecordAction::Take => Command::plain("GETDEL").arg(&key),
            RecordAction::Put(value, life) => set(value, life),
            RecordAction::PutIfAbsent(value, life) => set(value, life).arg("NX"),
            RecordAction::Hold(value, life) => {
                script::HOLD.on([&key]).arg((value, life.as_millis().max(1) as u64))
            }
            RecordAction::Release(value) => script::HOLD.on([&key]).arg((value, 0)),
        };
        shard.query(&command).await
    }

    async fn edit_tables(&self, edits: &[Edit]) -> Fallible<()> {
        let home = self.shards.home();
        let mut command = script::EDIT_TABLES.on(edits.iter().map(|edit| home.keys.table(&edit.table)));
        for Edit { row, value, life, only_if_absent, .. } in edits {
            let action = match value {
                None => "remove",
                Some(_) if *only_if_absent => "add",
                Some(_) => "set",
            };
            let life_ms = life.map_or(0, |life| life.as_millis().max(1) as u64);
            command.push((row, action, life_ms, value.as_deref().unwrap_or_default()));
        }
        let bulky = edits.iter().any(|edit| edit.value.as_ref().is_some_and(|value| value.len() > BULKY));
        if bulky { home.query_bulk(&command).await } else { home.query(&command).await }
    }

    async fn read_table(&self, table: &str, row: Option<&str>) -> Fallible<Vec<(String, Vec<u8>)>> {
        let home = self.shards.home();
        let command = script::READ_TABLE.on([home.keys.table(table)]).arg(row);
        // Tables with large rows are the ones that are read a row at a time.
        if row.is_some() { home.query_bulk(&command).await } else { home.query(&command).await }
    }
}
