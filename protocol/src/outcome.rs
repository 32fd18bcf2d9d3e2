//! How a call ends.

use serde::{Deserialize, Serialize};

use crate::{Error, Failure, Json};

/// The last event of every call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The server's `result`.
    Result(Json),
    /// The server's `error` object.
    Error(Json),
    /// mcpq ended the call.
    Failed(Failure),
    /// The caller gave up, and gets no answer.
    Cancelled,
}

impl Outcome {
    /// Every value of [`label`](Self::label) that a dispatched call can have.
    pub const LABELS: [&str; 13] = [
        "ok",
        "tool_error",
        "error",
        "cancelled",
        "overloaded",
        "unavailable",
        "timeout",
        "outcome_unknown",
        "too_large",
        "state_lost",
        "denied",
        "approval_required",
        "rate_limited",
    ];

    /// The code of the JSON-RPC error that the caller gets.
    pub fn code(&self) -> Option<i64> {
        match self {
            Self::Error(error) => error.object()?.read("code"),
            Self::Failed(failure) => Some(Error::from(failure.clone()).code()),
            Self::Result(_) | Self::Cancelled => None,
        }
    }

    /// Whether it is a result with `isError`.
    pub fn is_tool_error(&self) -> bool {
        matches!(self, Self::Result(result) if is_tool_error(result))
    }

    /// The outcome as a metric label.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Result(result) if is_tool_error(result) => "tool_error",
            Self::Result(_) => "ok",
            Self::Error(_) => "error",
            Self::Failed(failure) => failure.reason.as_str(),
            Self::Cancelled => "cancelled",
        }
    }
}

fn is_tool_error(result: &Json) -> bool {
    result.as_str().contains(r#""isError""#)
        && result.object().and_then(|result| result.read("isError")) == Some(true)
}

impl From<Result<Json, Json>> for Outcome {
    fn from(body: Result<Json, Json>) -> Self {
        match body {
            Ok(result) => Self::Result(result),
            Err(error) => Self::Error(error),
        }
    }
}

impl From<Failure> for Outcome {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Error> for Outcome {
    fn from(error: Error) -> Self {
        match error {
            Error::Failed(failure) => Self::Failed(failure),
            other => Self::Error(other.to_json()),
        }
    }
}
