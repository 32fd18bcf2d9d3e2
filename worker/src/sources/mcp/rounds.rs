//! A handshake-era caller on a stateless-era server: `input_required` becomes questions, and the
//! answers become a retry.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use mcpq_bus::Handle;
use mcpq_protocol::{Abilities, Error, Failure, Json, Object, Outcome, Reason};

use super::channel::RpcChannel;
use super::request;
use crate::outbound::{ErrorKind, SourceError};
use crate::sources::instance::CallTrace;

const MAX_ROUNDS: usize = 64;
/// A server that asks nothing wants to be called back, and is not to be hammered.
const EMPTY_ROUND_PAUSE: Duration = Duration::from_millis(250);

pub(super) async fn call(
    channel: &Arc<RpcChannel>,
    handle: &Handle,
    trace: &CallTrace,
) -> Result<Outcome, SourceError> {
    let original = handle.call().params.as_ref();
    let mut retry: Option<Json> = None;
    for _ in 0..MAX_ROUNDS {
        let outcome = request::send(channel, handle, retry.as_ref().or(original), trace).await;
        // Whatever became of this round, an earlier one reached the tool.
        let outcome = outcome.map_err(|error| {
            if retry.is_some() { SourceError::new(ErrorKind::Sent, error) } else { error }
        })?;
        let Outcome::Result(result) = &outcome else { return Ok(outcome) };
        let Some(result) =
            result.object().filter(|it| it.string("resultType").as_deref() == Some("input_required"))
        else {
            return Ok(outcome);
        };
        let mut params = Object::or_empty(original);
        match result.object("inputRequests").filter(|requests| !requests.is_empty()) {
            Some(requests) => match answers(handle, &requests).await {
                Ok(answers) => params.put("inputResponses", answers),
                Err(error) => return Ok(Outcome::Error(error)),
            },
            None => tokio::time::sleep(EMPTY_ROUND_PAUSE).await,
        }
        if let Some(state) = result.json("requestState") {
            params.put("requestState", state);
        }
        retry = Some(params.to_json());
    }
    Ok(Failure::maybe_run(
        Reason::TooLarge,
        format!("the server still required input after {MAX_ROUNDS} rounds"),
    )
    .into())
}

/// Asks the caller everything at once. The stateless era has no way to pass on an error, so one ends the call.
pub(super) async fn answers(handle: &Handle, requests: &Object<'_>) -> Result<Json, Json> {
    let mut questions = Vec::new();
    for (key, _) in requests.iter() {
        let request = requests.object(key).unwrap_or_default();
        let (method, params) =
            (request.string("method").unwrap_or_default().into_owned(), request.json("params"));
        let needed = Abilities::needed_for(&method, params.as_ref());
        let needed = needed.ok_or_else(|| Error::MethodNotFound(method.clone()).to_json())?;
        if !handle.call().caller.abilities.covers(needed) {
            return Err(Error::MissingCapability(needed).to_json());
        }
        questions.push(handle.ask(method, with_elicitation_id(params, needed)));
    }
    let mut answers = Object::default();
    for ((key, _), answer) in requests.iter().zip(try_join_all(questions).await?) {
        answers.put(key, answer);
    }
    Ok(answers.to_json())
}

/// 2025-11-25 requires an id on a URL elicitation, which 2026-07-28 dropped.
fn with_elicitation_id(params: Option<Json>, needed: Abilities) -> Option<Json> {
    if needed != Abilities::ELICITATION_URL {
        return params;
    }
    let mut object = Object::or_empty(params.as_ref());
    object.set_default("elicitationId", &mcpq_bus::Token::random());
    Some(object.to_json())
}
