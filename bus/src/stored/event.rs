//! What a call yields: progress, log lines and questions, then one outcome.

use std::fmt;
use std::str::FromStr;

use mcpq_protocol::{Json, Level, Notification, Outcome};
use serde::{Deserialize, Serialize};

use super::ids::{ProcessId, Token, pair};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// The parameters of a progress notification, under the caller's own token.
    Progress(Json),
    Log {
        level: Level,
        params: Json,
    },
    Question(Question),
    /// A question is no longer open.
    Answered(QuestionId),
    /// The server has made a task of the call, so a caller who can take one should be given one.
    Detached,
    /// Any other notification that belongs to this call.
    Notification(Notification),
    Outcome(Outcome),
}

impl Event {
    /// About how many bytes it takes.
    pub(crate) fn size(&self) -> usize {
        const OVERHEAD: usize = 128;
        let payload = match self {
            Self::Progress(params) | Self::Log { params, .. } => Some(params),
            Self::Outcome(Outcome::Result(body) | Outcome::Error(body)) => Some(body),
            Self::Notification(Notification { params, .. }) | Self::Question(Question { params, .. }) => {
                params.as_ref()
            }
            Self::Answered(_) | Self::Detached | Self::Outcome(_) => None,
        };
        OVERHEAD + payload.map_or(0, |payload| payload.as_str().len())
    }

    /// The size of an event that may be dropped when its reader falls behind.
    /// `None` for those that a call cannot do without.
    pub(crate) fn expendable_size(&self) -> Option<usize> {
        matches!(self, Self::Progress(_) | Self::Log { .. } | Self::Notification(_)).then(|| self.size())
    }
}

/// A server's request for sampling, elicitation or roots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Question {
    pub id: QuestionId,
    pub method: String,
    pub params: Option<Json>,
}

impl Question {
    /// As a value of the stateless era's `inputRequests`.
    pub fn as_input_request(&self) -> Json {
        let mut request = mcpq_protocol::Object::default();
        request.set("method", &self.method);
        request.put("params", self.params.clone().unwrap_or_else(Json::empty_object));
        request.to_json()
    }
}

/// Names the worker that waits for the answer, so that any gateway can pass the answer on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuestionId(pub(crate) ProcessId, pub(crate) Token);

impl fmt::Display for QuestionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

impl FromStr for QuestionId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        pair(text).map(|(process, token)| Self(process, token)).ok_or(())
    }
}

/// An event's place in its call: the attempt, then the count within it.
///
/// Readers take only events past the last one they saw. That drops repeats, and the late events of an
/// attempt that was given up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub(crate) u32, pub(crate) u32);

impl Position {
    /// Where an outcome goes that stands in for a lost attempt.
    pub(crate) const LAST: Self = Self(u32::MAX, 1);
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

impl FromStr for Position {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        pair(text).map(|(attempt, count)| Self(attempt, count)).ok_or(())
    }
}
