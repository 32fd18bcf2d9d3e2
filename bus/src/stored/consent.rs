//! Requests for approval, and standing grants.

use std::time::SystemTime;

use mcpq_protocol::{Json, ServerName, visible};
use serde::{Deserialize, Serialize};

use super::ids::Token;

/// One tool, for one caller, through one toolset or none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    pub principal: Option<String>,
    pub toolset: Option<String>,
    pub server: ServerName,
    /// The server's own name for it.
    pub tool: String,
}

/// A call that waits for an operator's yes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ApprovalRequest {
    /// A digest of the scope and the exact arguments, so a yes fits no other call.
    pub id: Token,
    #[serde(flatten)]
    pub scope: Scope,
    /// As JSON text, in which whatever cannot be seen is an escape.
    pub arguments: String,
    pub asked: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub id: Token,
    #[serde(flatten)]
    pub scope: Scope,
    pub expires: String,
}

impl Scope {
    /// A digest of the scope and of `more`.
    pub(crate) fn id(&self, more: &str) -> Token {
        Token::derived_from(&[Json::of(self).as_str(), more])
    }
}

impl ApprovalRequest {
    pub fn new(scope: Scope, arguments: &Json) -> Self {
        let asked = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        Self { id: scope.id(&arguments.canonical()), scope, arguments: visible(arguments.as_str()), asked }
    }
}
