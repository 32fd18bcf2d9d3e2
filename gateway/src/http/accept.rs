//! What a client says that it can read.

use http::header::ACCEPT;
use http::{HeaderMap, HeaderName};

/// Which of the two forms of response the client's `Accept` allows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Accept {
    Json,
    Events,
    Either,
}

impl Accept {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        // As nearly every client spells it.
        if headers.get(ACCEPT).is_some_and(|line| line == "application/json, text/event-stream") {
            return Self::Either;
        }
        let lists = |wanted: &str| {
            weighted_values(headers, ACCEPT)
                .any(|(kind, weight)| kind.eq_ignore_ascii_case(wanted) && weight != "q=0")
        };
        if !lists("text/event-stream") {
            Self::Json
        } else if lists("application/json") {
            Self::Either
        } else {
            Self::Events
        }
    }
}

/// Each item of a header such as `Accept`, with whatever follows its `;`.
pub(super) fn weighted_values(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = (&str, &str)> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(|item| {
        let (value, weight) = item.split_once(';').unwrap_or((item, ""));
        (value.trim(), weight.trim())
    })
}
