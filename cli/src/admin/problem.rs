//! An error of the admin API.

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use mcpq_bus::Unavailable;
use serde_json::json;

/// A status, and the message that goes in the body.
pub(super) struct Problem(pub(super) StatusCode, pub(super) String);

impl From<Unavailable> for Problem {
    fn from(cause: Unavailable) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, [(CONTENT_TYPE, "application/json")], json!({ "error": self.1 }).to_string()).into_response()
    }
}
