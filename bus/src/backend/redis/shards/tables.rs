//! Reads the tables that `edit_tables.lua` writes.

use std::time::{Duration, SystemTime};

use super::inbox::Inbox;
use crate::backend::redis::connection::script::{self, Command};
use crate::error::Fallible;

/// More than this process can be wrong by about Redis's time.
const MARGIN: Duration = Duration::from_secs(1);

type Rows = Vec<(String, Vec<u8>)>;

/// One row, or all of them.
pub(crate) async fn read(home: &Inbox, table: &str, row: Option<&str>) -> Fallible<Rows> {
    let (shard, key) = (&home.shard, home.shard.keys.table(table));
    // Tables with large rows are the ones that are read a row at a time.
    if row.is_some() {
        return shard.query_bulk(&script::READ_TABLE.on([key]).arg(row)).await;
    }
    // The script is needed only to judge, and drop, the rows that may have expired.
    let rows: Rows = shard.query(&Command::plain("HGETALL").arg(&key)).await?;
    let now = home.redis_time();
    match rows.into_iter().map(|(row, value)| Some((row, value_if_alive(&value, now)?.to_vec()))).collect() {
        Some(rows) => Ok(rows),
        None => shard.query(&script::READ_TABLE.on([key])).await,
    }
}

fn value_if_alive(stored: &[u8], now: Option<SystemTime>) -> Option<&[u8]> {
    let space = stored.iter().position(|byte| *byte == b' ')?;
    let expiry_ms: u64 = std::str::from_utf8(&stored[..space]).ok()?.parse().ok()?;
    let is_alive =
        expiry_ms == 0 || now? + MARGIN < SystemTime::UNIX_EPOCH + Duration::from_millis(expiry_ms);
    is_alive.then(|| &stored[space + 1..])
}
