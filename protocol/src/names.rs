//! Names that are safe in a URL, a Redis key, a metric label and a model's tool list.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The longest tool name that model APIs accept.
const MAX_NAME_LENGTH: usize = 64;
const SUFFIX_LENGTH: usize = 8;

/// The name of a configured server: 1 to 64 characters of `[A-Za-z0-9_-]`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ServerName(Arc<str>);

#[derive(Debug, thiserror::Error)]
#[error("a server name is 1 to 64 letters, digits, `_` or `-`")]
pub struct InvalidServerName;

impl ServerName {
    /// The name for a label that a person wrote: `My Files` becomes `My_Files`.
    pub fn from_label(label: &str) -> Self {
        let words: Vec<&str> = label.split(|c| !is_safe(c)).filter(|word| !word.is_empty()).collect();
        let name = words.join("_");
        // Dropping letters of another script could make two labels alike.
        let is_unambiguous = label.is_ascii() && is_valid(&name);
        let name = if is_unambiguous { name } else { with_suffix(&name, label) };
        Self(name.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for ServerName {
    type Error = InvalidServerName;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        if !is_valid(&name) {
            return Err(InvalidServerName);
        }
        Ok(Self(name.into()))
    }
}

impl std::borrow::Borrow<str> for ServerName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ServerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

fn is_safe(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == '-'
}

fn is_valid(name: &str) -> bool {
    (1..=MAX_NAME_LENGTH).contains(&name.len()) && name.chars().all(is_safe)
}

/// The name under which a server's tool or prompt appears among those of other servers.
///
/// It depends on nothing but its arguments, so it is the same on every gateway. A name that had to be
/// altered ends in a digest of the original, which keeps it apart from its neighbours.
pub fn exposed_name(prefix: &str, name: &str) -> String {
    let whole = format!("{prefix}{name}");
    if is_valid(&whole) { whole } else { with_suffix(&whole, &whole) }
}

/// The name for the loser of a clash over `taken`.
pub fn distinct_name(taken: &str, server: &ServerName, name: &str) -> String {
    with_suffix(taken, &format!("{server}/{name}"))
}

fn with_suffix(readable: &str, identity: &str) -> String {
    let safe = readable.chars().map(|c| if is_safe(c) { c } else { '_' });
    let stem: String = safe.take(MAX_NAME_LENGTH - SUFFIX_LENGTH - 1).collect();
    format!("{stem}_{}", &digest(identity.as_bytes())[..SUFFIX_LENGTH])
}

/// The first 128 bits of SHA-256 over `parts`. Each goes in with its length, so none can pose as two.
pub fn fingerprint<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u128 {
    let mut hash = Sha256::new();
    for part in parts {
        hash.update((part.len() as u64).to_be_bytes());
        hash.update(part);
    }
    let mut first_half = [0; 16];
    first_half.copy_from_slice(&hash.finalize()[..16]);
    u128::from_be_bytes(first_half)
}

/// SHA-256 in hexadecimal, as `sha256sum` prints it.
pub fn sha256(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

/// The [`fingerprint`] of `bytes`, in hexadecimal.
pub fn digest(bytes: &[u8]) -> String {
    format!("{:032x}", fingerprint([bytes]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fitting_name_is_only_prefixed() {
        assert_eq!(exposed_name("files_", "read-file"), "files_read-file");
    }

    #[test]
    fn altered_names_are_valid_readable_and_distinct() {
        let long = "x".repeat(70);
        let names =
            ["a.b", "a/b", "a_b", "größe", &long, &format!("{long}y")].map(|name| exposed_name("s_", name));
        assert!(names.iter().all(|name| is_valid(name)), "{names:?}");
        assert!(names[0].starts_with("s_a_b_"));
        assert_eq!(names.iter().collect::<std::collections::HashSet<_>>().len(), names.len());
    }

    #[test]
    fn labels_become_server_names() {
        assert_eq!(ServerName::from_label("My Files (work)").as_str(), "My_Files_work");
        assert_ne!(ServerName::from_label("地图"), ServerName::from_label("文件"));
        assert!(is_valid(ServerName::from_label("").as_str()));
    }
}
