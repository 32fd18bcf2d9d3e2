//! A stateless-era caller on a handshake-era server. The server's question becomes `input_required`
//! while the call stays parked in its worker, and the retry takes that same call up, on any gateway.

use std::sync::Arc;

use mcpq_bus::{Position, Question, Token};
use mcpq_protocol::{Abilities, Era, Error, Json, Object, Outcome, meta, method};
use serde::{Deserialize, Serialize};

use super::methods::Reply;
use super::narrate::{Line, Narration};
use crate::client::Client;
use crate::gateway::Core;
use crate::pipeline::{Ask, Bookmark, Flight};

/// Tells mcpq's `requestState` from a server's own, which is passed through.
const PREFIX: &str = "mcpq-parked:";
const KEY: &str = "question";

/// The caller and the request that a parked call belongs to.
pub(super) struct Binding {
    words: [String; 5],
    arguments: Option<Json>,
    pub(super) abilities: Abilities,
}

#[derive(Serialize, Deserialize)]
struct Parked {
    bookmark: Bookmark,
    position: Position,
    question: Question,
}

impl Binding {
    /// `None` where the caller can be asked nothing.
    pub(super) fn of(client: &Client, ask: &Ask<'_>) -> Option<Self> {
        let can_be_asked = client.era() == Era::Stateless && client.caller.abilities != Abilities::NONE;
        can_be_asked.then(|| Self::new(client, ask))
    }

    fn new(client: &Client, ask: &Ask<'_>) -> Self {
        let subject =
            method::subject_key(ask.method).and_then(|key| ask.params.string(key)).unwrap_or_default();
        let ([kind, name], principal) =
            (client.endpoint.words(), client.caller.principal.as_deref().unwrap_or_default());
        Self {
            words: [kind, name, principal, ask.method, &subject].map(String::from),
            arguments: ask.params.json("arguments"),
            abilities: client.caller.abilities,
        }
    }

    /// The record is found only by one who has both the state and the same request.
    fn key(&self, state: &str) -> String {
        let arguments = self.arguments.clone().unwrap_or_else(Json::empty_object).canonical();
        let parts: Vec<&str> = self.words.iter().map(String::as_str).chain([&*arguments, state]).collect();
        format!("parked:{}", Token::derived_from(&parts))
    }
}

/// Gives the `input_required` result for a question, and leaves the call to wait for its answer. If none
/// comes, the call is cancelled at its deadline.
pub(super) async fn park(
    core: &Core,
    mut flight: Flight,
    binding: &Binding,
    position: Position,
    question: Question,
) -> Result<Outcome, Error> {
    let Some(bookmark) = flight.bookmark().await else { return flight.outcome().await };
    let (state, life) = (format!("{PREFIX}{}", Token::random()), bookmark.time_left());
    let parked = Parked { bookmark, position, question };
    if let Err(cause) = core.bus.put(&binding.key(&state), &parked, life).await {
        return Ok(mcpq_protocol::Failure { may_have_run: true, ..cause.into() }.into());
    }
    flight.leave_running();
    Ok(input_required(&parked.question, &state))
}

fn input_required(question: &Question, state: &str) -> Outcome {
    let (mut requests, mut result) = (Object::default(), Object::default());
    requests.put(KEY, question.as_input_request());
    result.set("resultType", "input_required");
    result.set("inputRequests", &requests);
    result.set("requestState", state);
    Outcome::Result(result.to_json())
}

pub(super) fn is_retry(client: &Client, ask: &Ask<'_>) -> bool {
    client.era() == Era::Stateless
        && ask.params.string("requestState").is_some_and(|state| state.starts_with(PREFIX))
}

pub(super) async fn retry(core: &Arc<Core>, client: &Client, ask: &Ask<'_>) -> Result<Reply, Error> {
    // The caller may have lost the right to it since.
    crate::pipeline::authorised_server(core, client, ask).await?;
    let state = ask.required("requestState")?;
    let key = Binding::new(client, ask).key(&state);
    let spent = || {
        Error::InvalidParams(
            "Invalid params: `requestState` was used already, has expired, or belongs to another request"
                .into(),
        )
    };
    let Some(answer) =
        ask.params.object("inputResponses").and_then(|it| it.json(KEY)).filter(|it| it.object().is_some())
    else {
        // The specification has a server ask again for what is missing.
        let parked: Parked = core.bus.get(&key).await?.ok_or_else(spent)?;
        return Ok(Reply::Now(Line::last(
            ask.id,
            client.caller.revision,
            Ok(input_required(&parked.question, &state)),
        )));
    };
    let parked: Parked = core.bus.take(&key).await?.ok_or_else(spent)?;
    let flight = Flight::resume(core, client, ask.id, &parked.bookmark, parked.position);
    let answered = core.bus.answer(parked.question.id, None, Ok(answer)).await;
    answered.map_err(|cause| mcpq_protocol::Failure { may_have_run: true, ..cause.into() })?;
    let mut narration = Narration::new(core, client, ask, flight);
    narration.progress_token = Some(ask.meta.json(meta::PROGRESS_TOKEN));
    Ok(Reply::Later(narration))
}
