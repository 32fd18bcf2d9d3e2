//! Filters over the audit trail.

use serde::{Deserialize, Serialize};

/// Which records to read. Each filter that is set must match.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Query {
    pub kind: Option<String>,
    pub principal: Option<String>,
    pub server: Option<String>,
    pub tool: Option<String>,
    pub outcome: Option<String>,
    /// RFC 3339, in UTC.
    pub since: Option<String>,
    pub limit: usize,
}
