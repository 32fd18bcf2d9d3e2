//! Holds a server to its `questions`. In the stateless era a caller's capabilities and answers are part of its
//! request, and the server's questions part of its result.

use mcpq_protocol::{Abilities, Error, Json, Object, Outcome, meta};

/// Each kind of question: its capability, and what it takes.
const KINDS: [(&str, Abilities); 3] = [
    ("sampling", Abilities::SAMPLING),
    ("elicitation", Abilities::ELICITATION_FORM),
    ("roots", Abilities::ROOTS),
];

pub(super) fn not_allowed(question: &str) -> Error {
    Error::denied(format!("this server's `questions` do not allow {question}"))
}

/// Takes what is not `allowed` out of the client's capabilities in `tags`. Says whether there was any.
pub(super) fn limit_capabilities(tags: &mut Object<'_>, allowed: Abilities) -> bool {
    let Some(mut capabilities) = tags.nested(meta::CLIENT_CAPABILITIES) else { return false };
    let mut changed = false;
    for (name, needed) in KINDS {
        changed |= !allowed.covers(needed) && capabilities.remove(name);
    }
    if changed {
        tags.put(meta::CLIENT_CAPABILITIES, capabilities.to_json());
    }
    changed
}

/// A caller may send an answer to a question that was never asked.
pub(super) fn check_answers(params: Option<&Json>, allowed: Abilities) -> Result<(), Error> {
    let params = Object::or_empty(params);
    params.object("inputResponses").map_or(Ok(()), |answers| check_kinds(&answers, allowed))
}

/// An answer to one kind of question may hold the members of another.
pub(super) fn check_kinds(answers: &Object<'_>, allowed: Abilities) -> Result<(), Error> {
    let answered = Abilities::answered_in(answers);
    match KINDS.iter().find(|(_, kind)| answered.covers(*kind) && !allowed.covers(*kind)) {
        Some((name, _)) => Err(not_allowed(name)),
        None => Ok(()),
    }
}

/// A server may ask whatever it was told.
pub(super) fn check_questions(outcome: &Outcome, allowed: Abilities) -> Result<(), Error> {
    let Outcome::Result(result) = outcome else { return Ok(()) };
    let result = Object::or_empty(Some(result));
    let Some(requests) = result.object("inputRequests") else { return Ok(()) };
    for request in requests.iter().filter_map(|(key, _)| requests.object(key)) {
        let method = request.string("method").unwrap_or_default();
        if Abilities::needed_for(&method, None).is_some_and(|needed| !allowed.covers(needed)) {
            return Err(not_allowed(&method));
        }
    }
    Ok(())
}
