//! Reads lines of any length in bounded memory.

use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};

/// How much of each end of an overlong line is kept.
const KEPT_BYTES: usize = 256;
const BUFFER_SIZE: usize = 64 << 10;

pub(super) struct Lines<R> {
    reader: BufReader<R>,
    limit: usize,
    line: Vec<u8>,
}

pub(super) enum Line<'a> {
    Whole(&'a [u8]),
    TooLong { head: &'a [u8], tail: &'a [u8] },
}

impl<R: AsyncRead + Unpin> Lines<R> {
    pub(super) fn new(reader: R, limit: usize) -> Self {
        Self {
            reader: BufReader::with_capacity(BUFFER_SIZE, reader),
            limit: limit.max(2 * KEPT_BYTES),
            line: Vec::new(),
        }
    }

    /// The next line, or `None` at the end. Not cancel-safe.
    pub(super) async fn next(&mut self) -> Option<Line<'_>> {
        self.line.clear();
        self.line.shrink_to(BUFFER_SIZE);
        let mut too_long = false;
        loop {
            let buffer = self.reader.fill_buf().await.ok()?;
            if buffer.is_empty() && self.line.is_empty() {
                return None;
            }
            let end = memchr::memchr(b'\n', buffer);
            let taken = end.unwrap_or(buffer.len());
            let done = end.is_some() || buffer.is_empty();
            self.line.extend_from_slice(&buffer[..taken]);
            self.reader.consume(taken + usize::from(end.is_some()));
            too_long |= self.line.len() > self.limit;
            if too_long {
                self.line.drain(KEPT_BYTES..self.line.len() - KEPT_BYTES);
            }
            if done {
                let (head, tail) = self.line.split_at(KEPT_BYTES.min(self.line.len()));
                return Some(if too_long { Line::TooLong { head, tail } } else { Line::Whole(&self.line) });
            }
        }
    }
}

/// The id of a response of which only the ends are known. Servers write it first or last.
pub(super) fn sniff_id(head: &[u8], tail: &[u8]) -> Option<u64> {
    let head = normalize(head);
    let tail = normalize(tail);
    leading_id(&head).or_else(|| trailing_id(&head, &tail))
}

/// Removes spaces and the `jsonrpc` member, either of which may stand between the id and its brace.
fn normalize(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes)
        .replace([' ', '\r'], "")
        .replace(r#""jsonrpc":"2.0","#, "")
        .replace(r#","jsonrpc":"2.0""#, "")
}

fn leading_id(head: &str) -> Option<u64> {
    let (id, rest) = head.strip_prefix(r#"{"id":"#)?.split_once(',')?;
    let is_request = rest.starts_with(r#""method""#);
    if is_request { None } else { id.parse().ok() }
}

fn trailing_id(head: &str, tail: &str) -> Option<u64> {
    let (_, id) = tail.strip_suffix('}')?.rsplit_once(r#","id":"#)?;
    let is_request = head.starts_with(r#"{"method""#);
    if is_request { None } else { id.parse().ok() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_found_at_either_end_but_not_inside_the_result() {
        assert_eq!(sniff_id(br#"{"jsonrpc": "2.0", "id": 7, "result": {"a"#, br#"","id":9}}"#), Some(7));
        assert_eq!(sniff_id(br#"{"result":{"id":9,"a"#, br#""},"jsonrpc":"2.0","id":7}"#), Some(7));
        assert_eq!(sniff_id(br#"{"method":"x","params":{"a"#, br#"","id":9}}"#), None);
    }
}
