//! What holds for any input to each parser. The seeded tests and the fuzz targets both check these.

use mcpq_protocol::message::Body;
use mcpq_protocol::sse::Decoder;
use mcpq_protocol::{Message, UriTemplate, nests_deeper_than};

/// A message that parses is written on one line, and reads back the same. Says whether it parsed.
pub(crate) fn envelope(bytes: &[u8]) -> bool {
    nests_deeper_than(bytes, 3);
    let messages = match Body::parse(bytes, 10) {
        Ok(Body::One(message)) => vec![message],
        Ok(Body::Batch(messages)) => messages.into_iter().flatten().collect(),
        Err(malformed) => {
            assert!(malformed.error.to_json().object().is_some());
            Vec::new()
        }
    };
    for message in &messages {
        let line = message.to_line();
        assert!(!line.contains(['\r', '\n']));
        assert_eq!(&Message::parse(&line).unwrap(), message);
    }
    !messages.is_empty()
}

/// The events do not depend on where the stream is cut into pieces. Says whether there were any.
pub(crate) fn sse(bytes: &[u8]) -> bool {
    let decode = |size: usize| {
        let (mut decoder, mut events) = (Decoder::new(200), Vec::new());
        let end = bytes.chunks(size).try_for_each(|piece| decoder.feed(piece, &mut events));
        (events, end)
    };
    let whole = decode(usize::MAX);
    [1, 2, 7].into_iter().for_each(|size| assert_eq!(decode(size), whole));
    !whole.0.is_empty()
}

/// The first line is a template, and the rest a URI. A match begins and ends with the template's fixed
/// text. Says whether it matched.
pub(crate) fn template(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let (template, uri) = text.split_once('\n').unwrap_or((&text, ""));
    let matched = UriTemplate::parse(template).is_ok_and(|template| template.matches(uri).is_some());
    let (head, tail) =
        (template.split('{').next().unwrap_or_default(), template.rsplit('}').next().unwrap_or_default());
    assert!(!matched || (uri.starts_with(head) && uri.ends_with(tail)));
    matched
}
