//! A call, as it travels from a gateway to a worker.

use std::time::Duration;

use mcpq_protocol::{Abilities, Json, Level, Revision, TraceContext};
use serde::{Deserialize, Serialize};

use crate::SessionId;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    pub method: String,
    /// The server's own name for the tool or prompt, or the URI of the resource.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    /// As the caller sent them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub params: Option<Json>,
    pub caller: Caller,
    /// Counted from the moment of queueing, on the bus's clock.
    pub timeout_ms: u64,
    /// Whether it may be run again after it may have started.
    pub retry_safe: bool,
    pub keep: Keep,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trace: Option<TraceContext>,
}

/// Who a call is from, and what they understand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    pub revision: Revision,
    pub abilities: Abilities,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<SessionId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub principal: Option<String>,
    /// The least severe log line to send back. `None` sends none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub logs: Option<Level>,
}

impl Default for Caller {
    /// One who has said nothing about themselves. The specification has servers assume this revision then.
    fn default() -> Self {
        Self {
            revision: Revision::V2025_03_26,
            abilities: Abilities::NONE,
            session: None,
            principal: None,
            logs: None,
        }
    }
}

/// Whose an isolated child or upstream session is.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    Session(SessionId),
    /// Callers who show no credential are all one principal.
    Principal(Option<String>),
}

impl Owner {
    pub fn is(&self, caller: &Caller) -> bool {
        match self {
            Self::Session(session) => caller.session == Some(*session),
            Self::Principal(principal) => caller.principal == *principal,
        }
    }
}

/// When a call's events also go to a log, from which any gateway can [follow](crate::Bus::follow) it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keep {
    #[default]
    Never,
    /// From its first question on.
    OnceAsked,
    /// Unless the outcome is its only event, and comes within [`Keep::QUICK`].
    UnlessQuick,
    Always,
}

impl Keep {
    pub const QUICK: Duration = Duration::from_millis(100);
}

impl Call {
    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_ms)
    }
}
