//! The stored form of every value: a format version, then one line of JSON.
//!
//! Readers skip members that they do not know, so a release may add some without a new version.

use serde::Serialize;
use serde::de::DeserializeOwned;

const VERSION: &[u8] = b"1:";

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    encode_sized(value, 0)
}

/// For a value with a payload of `size` bytes, which is then copied only once.
pub(crate) fn encode_sized(value: &impl Serialize, size: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(size + 512);
    bytes.extend_from_slice(VERSION);
    serde_json::to_writer(&mut bytes, value).expect("bus values have a JSON form");
    bytes
}

/// `None` for a value that this release cannot read.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let text = bytes.strip_prefix(VERSION).and_then(|json| std::str::from_utf8(json).ok());
    let value = text.and_then(|text| serde_json::from_str(text).ok());
    if value.is_none() {
        // The parser's message is left out: it quotes the value.
        tracing::warn!(kind = std::any::type_name::<T>(), "skipped a stored value in an unknown format");
    }
    value
}
