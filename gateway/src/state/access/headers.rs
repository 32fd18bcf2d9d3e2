//! Finds a caller's credential for mcpq in its headers, and keeps it from going any further.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use memchr::memmem;
use percent_encoding::percent_decode;

const API_KEY: &str = "x-api-key";
/// A shorter key could be part of any word, so it counts only where it stands alone.
const MIN_DISTINCT_LENGTH: usize = 8;

/// `X-API-Key` comes first, which leaves `Authorization` free for a credential that is to be forwarded.
pub(super) fn credential_in(headers: &HeaderMap) -> Option<&str> {
    match headers.get(API_KEY).and_then(|value| value.to_str().ok()) {
        Some(key) => Some(key.trim()),
        None => bearer_token(headers),
    }
}

pub(crate) fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

/// Removes every header that holds the credential.
pub(crate) fn remove_credential(headers: &mut HeaderMap, credential: &str) {
    headers.remove(API_KEY);
    let holders = headers.iter().filter(|(_, value)| holds(value, credential.as_bytes()));
    let names: Vec<_> = holders.map(|(name, _)| name.clone()).collect();
    for name in names {
        headers.remove(name);
    }
}

/// As it is, percent-encoded, or in Basic authentication.
fn holds(value: &HeaderValue, credential: &[u8]) -> bool {
    let is_in = |text: &[u8]| {
        if credential.len() >= MIN_DISTINCT_LENGTH {
            return memmem::find(text, credential).is_some();
        }
        text.split(|byte| b" ,;=:\"".contains(byte)).any(|word| word == credential)
    };
    let value = value.as_bytes();
    if value.len() < credential.len() {
        return false;
    }
    let basic = value.split_at_checked(6).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"basic "));
    is_in(value)
        || (value.contains(&b'%') && is_in(&percent_decode(value).collect::<Vec<_>>()))
        || basic.and_then(|(_, encoded)| decode_basic(encoded)).is_some_and(|pair| is_in(&pair))
}

/// With or without its padding, as many servers would.
fn decode_basic(encoded: &[u8]) -> Option<Vec<u8>> {
    let unpadded = encoded.trim_ascii().split(|byte| *byte == b'=').next()?;
    STANDARD_NO_PAD.decode(unpadded).ok()
}
