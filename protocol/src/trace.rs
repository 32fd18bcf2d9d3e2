//! W3C trace context, as it travels in headers and in `_meta`.

use serde::{Deserialize, Serialize};

use crate::meta;

/// The W3C recommendation's bound for baggage, which is the longest of the three.
const MAX_BYTES: usize = 8192;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceContext {
    pub parent: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub baggage: Option<String>,
}

impl TraceContext {
    /// Reads the context from a carrier. Without a well-formed `traceparent` there is none.
    pub fn extract(get: impl Fn(&'static str) -> Option<String>) -> Option<Self> {
        let get = |key| get(key).filter(|value| is_acceptable(value));
        let parent = get(meta::TRACEPARENT)?;
        if !is_traceparent(&parent) {
            return None;
        }
        Some(Self { parent, state: get(meta::TRACESTATE), baggage: get(meta::BAGGAGE) })
    }

    /// The keys and values to put in a carrier.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let entries = [
            (meta::TRACEPARENT, Some(&self.parent)),
            (meta::TRACESTATE, self.state.as_ref()),
            (meta::BAGGAGE, self.baggage.as_ref()),
        ];
        entries.into_iter().filter_map(|(key, value)| Some((key, value?.as_str())))
    }

    pub fn trace_id(&self) -> &str {
        self.parent.get(3..35).unwrap_or_default()
    }
}

fn is_acceptable(value: &str) -> bool {
    value.len() <= MAX_BYTES && value.bytes().all(|b| matches!(b, b' '..=b'~'))
}

/// A version, a trace id, a parent id and flags. Later versions may add more.
fn is_traceparent(value: &str) -> bool {
    let mut parts = value.split('-');
    [2, 32, 16, 2].into_iter().all(|length| parts.next().is_some_and(|part| is_hex(part, length)))
}

fn is_hex(part: &str, length: usize) -> bool {
    part.len() == length && part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
}
