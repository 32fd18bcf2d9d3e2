//! A caller's request, edited as little as the server's era allows.

use std::sync::Arc;

use mcpq_bus::{Call, Handle};
use mcpq_protocol::{Abilities, Era, Json, Object, Outcome, TraceContext, meta, method};

use super::channel::{Request, RpcChannel};
use crate::outbound::SourceError;
use crate::sources::instance::CallTrace;

/// Sends a call with `params`, which are the caller's or derived from them.
pub(super) async fn send(
    channel: &Arc<RpcChannel>,
    handle: &Handle,
    params: Option<&Json>,
    trace: &CallTrace,
) -> Result<Outcome, SourceError> {
    let (call, number) = (handle.call(), channel.next_id());
    trace.request_id.store(number, std::sync::atomic::Ordering::Relaxed);
    let trace = trace.context.as_ref();
    let (edited, token) = edit(call, params, channel.era().unwrap_or(Era::Handshake), number, trace);
    let request = Request {
        method: &call.method,
        subject: None,
        params: edited.as_ref().or(params),
        call: Some(handle),
        token,
        trace,
    };
    channel.request(number, request).await
}

/// The new parameters, if any edit was needed, and the caller's progress token.
fn edit(
    call: &Call,
    params: Option<&Json>,
    era: Era,
    number: u64,
    trace: Option<&TraceContext>,
) -> (Option<Json>, Option<Json>) {
    let original = Object::or_empty(params);
    let mut meta = original.object(meta::KEY).unwrap_or_default();
    let token = meta.json(meta::PROGRESS_TOKEN);
    let mut meta_edited = token.is_some();
    if meta_edited {
        meta.set(meta::PROGRESS_TOKEN, &number);
    }
    for (key, value) in trace.into_iter().flat_map(TraceContext::entries) {
        if meta.string(key).as_deref() != Some(value) {
            meta.set(key, value);
            meta_edited = true;
        }
    }
    match (call.caller.revision.era(), era) {
        (Era::Stateless, Era::Handshake) => {
            meta_edited |= meta::STATELESS.map(|key| meta.remove(key)).contains(&true)
        }
        (Era::Handshake, Era::Stateless) => {
            describe_client(&mut meta, call.caller.abilities);
            if let Some(level) = call.caller.logs {
                meta.set(meta::LOG_LEVEL, &level);
            }
            meta_edited = true;
        }
        _ => {}
    }
    let named = method::subject_key(&call.method) == Some("name");
    let name =
        call.subject.as_deref().filter(|name| named && original.string("name").as_deref() != Some(name));
    if !meta_edited && name.is_none() {
        return (None, token);
    }
    let mut params = original.clone();
    if let Some(name) = name {
        params.set("name", name);
    }
    match meta_edited {
        true if meta.is_empty() => drop(params.remove(meta::KEY)),
        true => params.set(meta::KEY, &meta),
        false => {}
    }
    (Some(params.to_json()), token)
}

pub(super) fn describe_client(meta: &mut Object<'_>, abilities: Abilities) {
    meta.set(meta::REVISION, &Era::Stateless.latest());
    meta.set(meta::CLIENT_INFO, &meta::implementation());
    meta.set(meta::CLIENT_CAPABILITIES, &abilities.to_capabilities());
}

/// The parameters of a request of mcpq's own, in `era`.
pub(super) fn own_params(mut params: Object<'_>, era: Era) -> Json {
    if era == Era::Stateless {
        let mut meta = Object::default();
        describe_client(&mut meta, Abilities::ALL);
        params.set(meta::KEY, &meta);
    }
    params.to_json()
}
