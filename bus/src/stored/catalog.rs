//! What workers publish about a server.

use mcpq_protocol::{Era, Listing, Validation};
use serde::{Deserialize, Serialize};

use super::cache::CacheTerms;
use super::wire;

/// All that a gateway needs to know about one server. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    pub terms: Terms,
    /// One for each era that the server speaks.
    pub listings: Vec<(Era, Listing)>,
}

/// The part of a server's configuration that gateways apply.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    pub prefix: String,
    pub timeout_ms: u64,
    pub max_queue: usize,
    pub partitions: u16,
    /// Globs; `None` goes by annotations.
    pub retry_safe: Option<Vec<String>>,
    pub include: Option<Vec<String>>,
    pub exclude: Vec<String>,
    pub forward_headers: Vec<String>,
    /// Whether each session has state of its own at the server.
    pub per_session: bool,
    /// Set if callers have instances of their own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_timeout_ms: Option<u64>,
    pub approval: Vec<String>,
    pub hold_for_approval: bool,
    pub pin: bool,
    pub cache: Option<CacheTerms>,
    pub tasks: Vec<String>,
    pub task_after_ms: Option<u64>,
    pub task_timeout_ms: u64,
    /// Globs over the client notifications that become calls to this server.
    pub notifications: Vec<String>,
    /// Left out when strict, so that a definition from a release without it keeps its version.
    #[serde(skip_serializing_if = "Validation::is_strict")]
    pub validate: Validation,
}

/// A server's row in the catalog's index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publication {
    /// The digest of the definition. `None` marks a removal, which tells it apart from lost data.
    pub version: Option<String>,
    /// The workers that answer for it.
    pub pool: String,
}

impl Definition {
    pub fn version(&self) -> String {
        mcpq_protocol::digest(&wire::encode(self))
    }

    /// The listing for callers of an era: their own, if the server speaks it.
    pub fn listing(&self, era: Era) -> Option<&(Era, Listing)> {
        self.listings.iter().find(|(spoken, _)| *spoken == era).or(self.listings.first())
    }
}
