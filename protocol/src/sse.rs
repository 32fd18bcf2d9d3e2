//! Server-sent events: writing frames, and reading them with a cap on their size.

/// A comment, which keeps balancers from cutting a silent stream.
pub const KEEP_ALIVE: &str = ": keep-alive\n\n";

/// One `message` event. `data` and `id` must each be a single line.
pub fn message(id: Option<&str>, data: &str) -> String {
    match id {
        Some(id) => ["event: message\nid: ", id, "\ndata: ", data, "\n\n"].concat(),
        None => ["event: message\ndata: ", data, "\n\n"].concat(),
    }
}

/// An event with no data, which only gives the client an id to resume from.
pub fn priming(id: &str) -> String {
    format!("id: {id}\ndata:\n\n")
}

/// The first event of the 2024-11-05 transport, which says where to POST.
pub fn endpoint(url: &str) -> String {
    format!("event: endpoint\ndata: {url}\n\n")
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Event {
    /// Empty for the default type, `message`.
    pub name: String,
    pub id: Option<String>,
    pub retry_ms: Option<u64>,
    pub data: Vec<u8>,
}

impl Event {
    /// Whether the event carries a JSON-RPC message.
    pub fn is_message(&self) -> bool {
        matches!(&*self.name, "" | "message") && !self.data.trim_ascii().is_empty()
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("an event is larger than {0} bytes")]
pub struct TooLarge(pub usize);

/// Reads events from a stream that arrives in pieces of any size, in time linear in its length.
///
/// A line that is itself a JSON object is taken as an event, because some servers stream lines of
/// JSON where SSE is due. No SSE field begins with `{`.
#[derive(Debug)]
pub struct Decoder {
    limit: usize,
    line: Vec<u8>,
    event: Event,
    has_data: bool,
    /// The last piece ended in CR, so a leading LF belongs to that line end.
    after_cr: bool,
    at_start: bool,
}

impl Decoder {
    /// Room for the field name, which does not count against the limit.
    const FIELD_NAME_BYTES: usize = 16;

    pub fn new(limit: usize) -> Self {
        let event = Event::default();
        Self { limit, line: Vec::new(), event, has_data: false, after_cr: false, at_start: true }
    }

    /// Takes the next piece, and appends the events that it completes.
    pub fn feed(&mut self, mut piece: &[u8], events: &mut impl Extend<Event>) -> Result<(), TooLarge> {
        while !piece.is_empty() {
            if std::mem::take(&mut self.after_cr) && piece[0] == b'\n' {
                piece = &piece[1..];
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', piece);
            let text = &piece[..end.unwrap_or(piece.len())];
            if self.event.data.len() + self.line.len() + text.len()
                > self.limit.saturating_add(Self::FIELD_NAME_BYTES)
            {
                return Err(TooLarge(self.limit));
            }
            self.line.extend_from_slice(text);
            let Some(end) = end else { break };
            self.after_cr = piece[end] == b'\r';
            piece = &piece[end + 1..];
            if let Some(event) = self.end_line() {
                events.extend([event]);
            }
        }
        Ok(())
    }

    fn end_line(&mut self) -> Option<Event> {
        let mut line = std::mem::take(&mut self.line);
        if std::mem::take(&mut self.at_start) && line.starts_with(b"\xEF\xBB\xBF") {
            line.drain(..3);
        }
        if line.is_empty() {
            let event = std::mem::take(&mut self.event);
            let had_data = std::mem::take(&mut self.has_data);
            return (had_data || event.id.is_some() || event.retry_ms.is_some()).then_some(event);
        }
        if line[0] == b'{' {
            return Some(Event { data: line, ..Event::default() });
        }
        let colon = memchr::memchr(b':', &line).unwrap_or(line.len());
        let has_space = line.get(colon + 1) == Some(&b' ');
        let value_start = (colon + 1 + usize::from(has_space)).min(line.len());
        let text = || String::from_utf8_lossy(&line[value_start..]).into_owned();
        match &line[..colon] {
            b"event" => self.event.name = text(),
            b"id" => self.event.id = Some(text()),
            b"retry" => self.event.retry_ms = text().parse().ok(),
            b"data" if self.has_data => {
                self.event.data.push(b'\n');
                self.event.data.extend_from_slice(&line[value_start..]);
            }
            b"data" => {
                line.drain(..value_start);
                self.event.data = line;
                self.has_data = true;
            }
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data_of(stream: &str) -> Vec<String> {
        let mut events = Vec::new();
        Decoder::new(100).feed(stream.as_bytes(), &mut events).unwrap();
        events
            .into_iter()
            .filter(Event::is_message)
            .map(|event| String::from_utf8(event.data).unwrap())
            .collect()
    }

    #[test]
    fn every_line_end_and_field_spelling_is_read() {
        let stream =
            "\u{feff}data:a\r\rdata: b\r\ndata:  c\r\n\r\n: note\nid: 1\ndata\n\nevent: other\ndata: d\n\n";
        assert_eq!(data_of(stream), ["a", "b\n c"]);
    }

    #[test]
    fn lines_of_json_are_events() {
        assert_eq!(data_of("{\"a\":1}\n{\"b\":2}\r\n"), [r#"{"a":1}"#, r#"{"b":2}"#]);
    }

    #[test]
    fn an_endless_event_is_refused() {
        let mut decoder = Decoder::new(100);
        let refused = (0..100).find_map(|_| decoder.feed(b"data: 0123456789\n", &mut Vec::new()).err());
        assert_eq!(refused, Some(TooLarge(100)));
    }
}
