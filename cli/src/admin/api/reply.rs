//! What a handler of the admin API returns.

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use mcpq_protocol::Json;
use serde::Serialize;

use crate::admin::problem::Problem;

pub(super) type Reply = Result<Response, Problem>;

/// A 200, with `body` as JSON.
pub(super) fn ok(body: &impl Serialize) -> Reply {
    let text = Json::of(body).as_str().to_owned();
    Ok(([(CONTENT_TYPE, "application/json")], text).into_response())
}
