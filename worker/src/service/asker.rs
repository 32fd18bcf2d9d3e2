//! Leads a stateless-era caller's retry to the instance that asked its question.
//!
//! A server may seal `requestState` with a key that only its own process has. The state is passed on as it
//! is, and a record on the bus, under its digest, says who gave it out.

use std::time::Duration;

use mcpq_bus::{Bus, Call, Delivery, ProcessId};
use mcpq_protocol::{Era, Json, Outcome, ServerName, digest};
use serde::{Deserialize, Serialize};

/// A retry that comes later goes to any instance.
const LIFE: Duration = Duration::from_secs(3600);
const STATE: &str = "requestState";

/// It is stored, so its fields keep their names.
#[derive(Serialize, Deserialize)]
struct Asker {
    worker: ProcessId,
    /// Its place in the server's `pool`, if it is shared.
    instance: Option<usize>,
}

/// The state that a call brings back from an earlier round.
pub(super) fn state_brought_by(call: &Call) -> Option<Json> {
    state_in(call, call.params.as_ref()?)
}

/// The state that an outcome gives its caller to bring back.
pub(super) fn state_given_in(outcome: &Outcome, call: &Call) -> Option<Json> {
    let Outcome::Result(result) = outcome else { return None };
    state_in(call, result)
}

fn state_in(call: &Call, json: &Json) -> Option<Json> {
    // Spares nearly every call from being parsed.
    if call.caller.revision.era() != Era::Stateless || !json.as_str().contains(STATE) {
        return None;
    }
    json.object()?.json(STATE)
}

fn key(server: &ServerName, state: &Json) -> String {
    // A client may spell the same string with other escapes.
    format!("asker:{server}:{}", digest(state.canonical().as_bytes()))
}

pub(super) async fn remember(bus: &Bus, server: &ServerName, state: &Json, instance: Option<usize>) {
    // Without the record the retry goes to any instance, which is all that most servers need.
    let _ = bus.put(&key(server, state), &Asker { worker: bus.id(), instance }, LIFE).await;
}

/// Gives the delivery back, with the instance that asked if that is here, unless another worker has taken it.
pub(super) async fn route(
    bus: &Bus,
    server: &ServerName,
    state: &Json,
    delivery: Delivery,
) -> Option<(Delivery, Option<usize>)> {
    let Ok(Some(Asker { worker, instance })) = bus.get(&key(server, state)).await else {
        return Some((delivery, None));
    };
    if worker == bus.id() {
        return Some((delivery, instance));
    }
    match delivery.hand_over(worker).await {
        Ok(()) => None,
        // That worker is gone. The server here may still be able to read the state.
        Err((delivery, Ok(()))) => Some((delivery, None)),
        // It is not known who has the call now, and a release counts only from its holder.
        Err((delivery, Err(_))) => {
            delivery.release();
            None
        }
    }
}
