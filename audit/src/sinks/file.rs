//! The JSON Lines sink.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use mcpq_bus::audit::Record;

use crate::query::Query;

const READ_BLOCK_BYTES: u64 = 1 << 20;

/// Opens the file for each batch, so it can be rotated by renaming. Returns once the records are on disk.
pub(crate) fn append(path: &Path, records: &[Record]) -> io::Result<()> {
    let mut file = File::options().create(true).read(true).append(true).mode(0o600).open(path)?;
    let mut lines = Vec::new();
    let mut last_byte = [b'\n'];
    // A writer that was killed may have left half a line.
    if let Some(end) = file.metadata()?.len().checked_sub(1) {
        file.read_exact_at(&mut last_byte, end)?;
    }
    if last_byte != [b'\n'] {
        lines.push(b'\n');
    }
    for record in records {
        serde_json::to_writer(&mut lines, record)?;
        lines.push(b'\n');
    }
    file.write_all(&lines)?;
    // A pipe or a terminal has nothing to sync.
    if file.metadata()?.is_file() { file.sync_data() } else { Ok(()) }
}

/// Reads from the end, so that recent records cost the same however long the file is.
pub(crate) fn read(path: &Path, query: &Query) -> io::Result<Vec<Record>> {
    let file = match File::open(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        file => file?,
    };
    let mut end = file.metadata()?.len();
    // The end of a line that begins in an earlier block.
    let mut partial_line = Vec::new();
    let mut records = Vec::new();
    let mut seen_ids = HashSet::new();
    while end > 0 && records.len() < query.limit {
        let start = end.saturating_sub(READ_BLOCK_BYTES);
        let mut block = vec![0; (end - start) as usize];
        file.read_exact_at(&mut block, start)?;
        block.append(&mut partial_line);
        let first_line =
            if start == 0 { 0 } else { block.iter().position(|&byte| byte == b'\n').unwrap_or(block.len()) };
        let found = block[first_line..]
            .rsplit(|&byte| byte == b'\n')
            .filter_map(|line| serde_json::from_slice::<Record>(line).ok());
        for record in found {
            if matches(query, &record) && seen_ids.insert(record.id.clone()) {
                records.push(record);
            }
        }
        block.truncate(first_line);
        end = start;
        partial_line = block;
    }
    records.truncate(query.limit);
    Ok(records)
}

fn matches(query: &Query, record: &Record) -> bool {
    let fits = |wanted: &Option<String>, value: Option<&String>| wanted.is_none() || wanted.as_ref() == value;
    fits(&query.kind, Some(&record.kind))
        && fits(&query.principal, record.principal.as_ref())
        && fits(&query.server, record.server.as_ref())
        && fits(&query.tool, record.tool.as_ref())
        && fits(&query.outcome, Some(&record.outcome))
        && query.since.as_ref().is_none_or(|since| record.time >= *since)
}
