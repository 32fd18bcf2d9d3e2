//! Makes the call that a request stands for.

use std::time::Duration;

use mcpq_bus::{Call, Keep};
use mcpq_protocol::{Abilities, Era, Json, Listing, Object, meta, method};

use super::{Ask, Channel, Target};
use crate::client::Client;
use crate::gateway::Core;

/// The call, and after how long it is to be answered with a task, if it may be.
pub(super) fn build(
    core: &Core,
    client: &Client,
    ask: &Ask<'_>,
    target: &Target,
    channel: Channel,
) -> (Call, Option<Duration>) {
    let (terms, task_after) = (target.server.terms(), task_after(client, target, channel));
    let mut caller = client.caller.clone();
    let can_be_asked = match client.era() {
        Era::Stateless => method::may_require_input(ask.method),
        Era::Handshake => channel != Channel::Single,
    };
    if !can_be_asked {
        caller.abilities = Abilities::NONE;
    }
    caller.logs = caller.logs.filter(|_| channel != Channel::Single);
    caller.forwarded = client.forwarded(&terms.forward_headers);
    let keep = match (client.era(), channel) {
        _ if task_after.is_some() => Keep::Always,
        (Era::Stateless, _) if caller.abilities != Abilities::NONE => Keep::OnceAsked,
        (Era::Handshake, Channel::Resumable) => Keep::UnlessQuick,
        _ => Keep::Never,
    };

    let record = || mcpq_bus::audit::Record {
        server: Some(target.server.name.to_string()),
        ..crate::audit::record_of(client, Some(ask), target.subject.as_deref())
    };
    let call = Call {
        method: ask.method.into(),
        subject: target.subject.clone(),
        params: params(ask, target, client.era(), task_after.is_some()),
        caller,
        timeout_ms: if task_after.is_some() { terms.task_timeout_ms } else { terms.timeout_ms },
        retry_safe: target.traits.retry_safe,
        keep,
        as_task: task_after.is_some_and(|delay| delay.is_zero() || terms.task_after_ms.is_some()),
        trace: ask.trace(client),
        audit: core.audit_entry(record),
        ..Call::default()
    };
    (call, task_after)
}

fn task_after(client: &Client, target: &Target, channel: Channel) -> Option<Duration> {
    let takes_tasks = target.is_tool()
        && client.era() == Era::Stateless
        && client.caller.abilities.covers(Abilities::TASKS);
    if channel == Channel::Task || takes_tasks && target.traits.as_task {
        return Some(Duration::ZERO);
    }
    let server = Some(&target.server).filter(|_| takes_tasks)?;
    // Where only the server can make a task, the call becomes one when the server says so.
    let by_server = || {
        server
            .listing(Era::Stateless)
            .is_some_and(Listing::offers_tasks)
            .then(|| Duration::from_millis(server.terms().task_timeout_ms))
    };
    server.terms().task_after_ms.map(Duration::from_millis).or_else(by_server)
}

fn params(ask: &Ask<'_>, target: &Target, era: Era, may_be_task: bool) -> Option<Json> {
    let original = target.params.as_ref().or(ask.raw);
    let wants_task = target.traits.needs_task_upstream && target.server.era_for(era) == Era::Handshake;
    let asks_for_task = target.is_tool() && ask.params.has("task");
    if !(may_be_task || wants_task || asks_for_task) {
        return original.cloned();
    }
    let mut params = Object::or_empty(original);
    // The task that a caller gets is mcpq's. The server is asked for one only where it insists.
    params.remove("task");
    if wants_task {
        params.set("task", &Object::default());
    }
    if may_be_task {
        // Progress shows in a task's status, whether or not the caller has asked for it.
        let mut tokens = ask.meta.clone();
        tokens.set_default(meta::PROGRESS_TOKEN, "task");
        params.set(meta::KEY, &tokens);
    }
    Some(params.to_json())
}
