//! Reads a response whose status is no success, for what its body says of the cause.

use std::time::Duration;

use http::Response;
use mcpq_http_client::{Body, read_body};
use mcpq_protocol::{Id, Json, Message, Outcome};
use serde_json::Value;

use super::endpoint::Endpoint;
use crate::outbound::{Rejection, SourceError, hide};

const MAX_BODY: usize = 1 << 20;
/// The status is the answer. A body that does not come is not waited for.
const BODY_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_EXPLANATION_CHARS: usize = 300;

pub(super) struct Rejected {
    pub(super) rejection: Rejection,
    /// The JSON-RPC error in the body, if it has one, and the id that it answers.
    error: Option<(Option<Id>, Json)>,
}

impl Rejected {
    pub(super) async fn read(response: Response<Body>, endpoint: &Endpoint) -> Self {
        let mut rejection = Rejection::of(&response);
        let body = match tokio::time::timeout(BODY_TIMEOUT, read_body(response.into_body(), MAX_BODY)).await {
            Ok(Ok(Some(body))) => body,
            _ => return Self { rejection, error: None },
        };
        let text = String::from_utf8_lossy(&body);
        let secrets = endpoint.secrets().await;
        let text = hide(text.trim().to_owned(), secrets.iter().map(String::as_str));
        if rejection.is_about_request() {
            rejection.explanation = explanation(&text);
        }
        let error = match Message::parse(&text) {
            Ok(Message::Response(response)) => response.body.err().map(|error| (response.id, error)),
            _ => None,
        };
        Self { rejection, error }
    }

    pub(super) fn error_code(&self) -> Option<i64> {
        self.error.as_ref()?.1.object()?.read("code")
    }

    /// The server's own answer to the request with this id, or else the status as an error.
    pub(super) fn into_outcome(self, request: Option<u64>) -> Result<Outcome, SourceError> {
        let is_answer = |id: &Option<Id>| match (self.rejection.status.as_u16(), id) {
            (401 | 403, _) => false,
            (429, _) if self.rejection.retry_after.is_some() => false,
            (_, Some(id)) => id.as_number() == request,
            // A server that cannot read a request does not know its id.
            (status, None) => matches!(status, 400 | 422),
        };
        match self.error {
            Some((id, error)) if request.is_some() && is_answer(&id) => Ok(Outcome::Error(error)),
            _ => Err(self.rejection.into()),
        }
    }
}

/// The start of a body that is meant to be read as text. A web page says no more than its status does.
fn explanation(body: &str) -> Option<String> {
    if body.is_empty() || body.starts_with('<') {
        return None;
    }
    let json: Value = serde_json::from_str(body).unwrap_or_default();
    let text = json["error"]["message"].as_str().unwrap_or(body);
    Some(text.chars().take(MAX_EXPLANATION_CHARS).collect())
}
