//! Answers a call from the result cache, or tells the worker where to put its result.

use std::time::Duration;

use mcpq_bus::{Admission, Call, Keep, Token};
use mcpq_protocol::{Error, Json, Object, Outcome};

use super::Target;
use super::flight::refused;
use crate::activity::Ended;
use crate::client::Client;
use crate::gateway::Core;

pub(super) async fn stage(
    core: &Core,
    client: &Client,
    target: &Target,
    call: &mut Call,
    admission: &Admission,
) -> Result<Option<Json>, Error> {
    let (server, params) = (&target.server, Object::or_empty(call.params.as_ref()));
    let (Some(terms), Some(entry)) = (&server.terms().cache, &target.entry) else { return Ok(None) };
    // A later round of a call depends on more than its arguments.
    if params.has("requestState") || params.has("inputResponses") {
        return Ok(None);
    }
    let caller = &call.caller;
    let owner =
        (!terms.shared).then(|| (&caller.principal, caller.session.filter(|_| server.terms().per_session)));
    // Results are fitted to their caller's revision before they are stored.
    let context = Json::of(&(owner, &caller.forwarded, caller.revision));
    let arguments = params.json("arguments").unwrap_or_else(Json::empty_object).canonical();
    let identity = Token::derived_from(&[entry.item.json.as_str(), &arguments, context.as_str()]);
    let (key, result) = core.bus.look_up(&server.name, &entry.item.key, terms, identity).await?;

    // A call that still needs its yes, or must be a task, finds the result once it is in a worker.
    let result = result.filter(|_| call.approval.is_none() && call.keep != Keep::Always);
    server.cache_lookups[usize::from(result.is_some())].inc();
    let Some(result) = result else {
        call.cache = Some(key.into());
        return Ok(None);
    };
    core.bus.admit(admission).await.map_err(refused)?;
    let (began, principal) = (tokio::time::Instant::now(), client.principal.clone());
    core.activity.note(Ended {
        began,
        took: Duration::ZERO,
        tally: target.tally(),
        outcome: "ok",
        principal,
    });
    if let Some(mut entry) = call.audit.take() {
        entry.record.detail = Some("from the cache".into());
        core.record(entry.ended(call.params.as_ref(), &Outcome::Result(result.clone()), Duration::ZERO));
    }
    Ok(Some(result))
}
