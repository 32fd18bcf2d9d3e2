//! Finds the id of a response that cannot be parsed, so that its call need not wait for its deadline.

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
