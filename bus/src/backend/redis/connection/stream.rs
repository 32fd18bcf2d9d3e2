//! Replies that hold stream entries, read without copying their payloads.

use std::str::FromStr;

use redis::Value;

fn items(value: Value) -> std::vec::IntoIter<Value> {
    match value {
        Value::Array(items) => items.into_iter(),
        _ => Vec::new().into_iter(),
    }
}

fn bytes(value: Value) -> Option<Vec<u8>> {
    match value {
        Value::BulkString(bytes) => Some(bytes),
        _ => None,
    }
}

/// The id and the first field's value of each entry in an `XRANGE` reply.
pub(crate) fn entries<Id: FromStr>(reply: Value) -> impl Iterator<Item = (Id, Vec<u8>)> {
    items(reply).filter_map(|entry| {
        let mut entry = items(entry);
        let id = std::str::from_utf8(&bytes(entry.next()?)?).ok()?.parse().ok()?;
        Some((id, bytes(items(entry.next()?).nth(1)?)?))
    })
}

/// The key and the entries of each stream in an `XREAD` reply.
pub(crate) fn streams(reply: Value) -> impl Iterator<Item = (Vec<u8>, Value)> {
    items(reply).filter_map(|stream| {
        let mut stream = items(stream);
        Some((bytes(stream.next()?)?, stream.next()?))
    })
}
