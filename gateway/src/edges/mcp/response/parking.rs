//! A stateless-era caller on a handshake-era server. The server's question becomes `input_required`
//! while the call stays parked in its worker, and the retry takes that same call up, on any gateway.

use std::time::Duration;

use mcpq_bus::{Bus, Position, Question, Token};
use mcpq_protocol::{Abilities, Era, Error, Failure, Json, Object, Outcome};
use serde::{Deserialize, Serialize};

use crate::pipeline::{Bookmark, InFlightCall};
use crate::request::{Client, ParsedRequest};

/// Tells mcpq's `requestState` from a server's own, which is passed through.
const PREFIX: &str = "mcpq-parked:";
/// The key of the one question, in `inputRequests` and `inputResponses`.
pub(crate) const QUESTION: &str = "question";

/// The caller and the request that a parked call belongs to. A retry must have the same.
pub(crate) struct RequestIdentity {
    /// The endpoint's kind and name, the principal, the method and its subject.
    parts: [String; 5],
    arguments: Option<Json>,
    pub(super) abilities: Abilities,
}

/// What is stored of a parked call. Two releases read it, so its fields keep their names.
#[derive(Serialize, Deserialize)]
pub(crate) struct Parked {
    pub(crate) bookmark: Bookmark,
    pub(crate) position: Position,
    pub(crate) question: Question,
}

impl RequestIdentity {
    /// `None` where the caller can be asked nothing.
    pub(super) fn if_parkable(client: &Client, request: &ParsedRequest<'_>) -> Option<Self> {
        let can_be_asked = client.era() == Era::Stateless && client.caller.abilities != Abilities::NONE;
        can_be_asked.then(|| Self::new(client, request))
    }

    pub(crate) fn new(client: &Client, request: &ParsedRequest<'_>) -> Self {
        let [kind, name] = client.endpoint.kind_and_name();
        let principal = client.caller.principal.as_deref().unwrap_or_default();
        let subject = request.subject().unwrap_or_default();
        Self {
            parts: [kind, name, principal, request.method, &subject].map(String::from),
            arguments: request.params.json("arguments"),
            abilities: client.caller.abilities,
        }
    }

    /// The record is found only by one who has both the state and the same request.
    pub(crate) fn key(&self, state: &str) -> String {
        let arguments = self.arguments.clone().unwrap_or_else(Json::empty_object).canonical();
        let parts: Vec<&str> = self.parts.iter().map(String::as_str).chain([&*arguments, state]).collect();
        format!("parked:{}", Token::derived_from(&parts))
    }
}

/// Gives the `input_required` result for a question, and leaves the call to wait for its answer. If none
/// comes, the call is cancelled at its deadline.
pub(super) async fn park(
    bus: &Bus,
    mut call: InFlightCall,
    request: &RequestIdentity,
    position: Position,
    question: Question,
) -> Result<Outcome, Error> {
    let Some(bookmark) = call.bookmark().await else { return call.outcome().await };
    let state = format!("{PREFIX}{}", Token::random());
    // Under an idempotency key, the retry can be repeated after the call has ended.
    let life =
        bookmark.time_left(bus) + if bookmark.ticket.is_keyed() { Bus::LOG_LIFE } else { Duration::ZERO };
    let parked = Parked { bookmark, position, question };
    if let Err(cause) = bus.put(&request.key(&state), &parked, life).await {
        return Ok(Failure { may_have_run: true, ..cause.into() }.into());
    }
    call.leave_running();
    Ok(input_required(&parked.question, &state))
}

pub(crate) fn input_required(question: &Question, state: &str) -> Outcome {
    let mut requests = Object::default();
    requests.put(QUESTION, question.as_input_request());
    let mut result = Object::default();
    result.set("resultType", "input_required");
    result.set("inputRequests", &requests);
    result.set("requestState", state);
    Outcome::Result(result.to_json())
}

/// Whether a request comes back for a parked call.
pub(crate) fn is_retry(client: &Client, request: &ParsedRequest<'_>) -> bool {
    client.era() == Era::Stateless
        && request.params.string("requestState").is_some_and(|state| state.starts_with(PREFIX))
}
