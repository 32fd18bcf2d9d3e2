//! How a server's results are cached, and where.

use serde::{Deserialize, Serialize};

use super::ids::Token;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CacheTerms {
    pub tools: Vec<String>,
    pub shared: bool,
    pub max_entries: usize,
}

/// Where one call's result is cached.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheKey {
    pub(crate) slot: String,
    /// Of everything that the result depends on.
    pub digest: Token,
}
