//! The one way from a request to a queue, whichever route it came by.

mod account;
mod approve;
mod authorise;
mod bookmark;
mod cache;
mod call;
mod flight;
mod limit;
mod resolve;
pub(crate) mod search;
mod validate;

use std::sync::Arc;

use mcpq_bus::Admission;
use mcpq_protocol::{Error, Id, Json, Object, ServerName, TraceContext, meta};

pub(crate) use self::bookmark::Bookmark;
pub(crate) use self::flight::{Flight, Step};
pub(crate) use self::limit::{Occupancy, RateLimits};
use self::resolve::{Resolved, Target, resolve};
use crate::client::Client;
use crate::gateway::Core;

/// A request, with its parameters opened once for every stage to read.
pub(crate) struct Ask<'a> {
    pub(crate) id: &'a Id,
    pub(crate) method: &'a str,
    pub(crate) raw: Option<&'a Json>,
    pub(crate) params: &'a Object<'a>,
    pub(crate) meta: &'a Object<'a>,
}

/// Opens a request's parameters, and runs `$body` with `$ask` borrowing from them.
macro_rules! with_ask {
    ($request:expr, |$ask:ident| $body:expr) => {{
        let request = &$request;
        let params = mcpq_protocol::Object::or_empty(request.params.as_ref());
        let meta = params.object(mcpq_protocol::meta::KEY).unwrap_or_default();
        let $ask = &$crate::pipeline::Ask {
            id: &request.id,
            method: &request.method,
            raw: request.params.as_ref(),
            params: &params,
            meta: &meta,
        };
        $body
    }};
}
pub(crate) use with_ask;

impl Ask<'_> {
    /// The caller's trace, from `_meta` or else from the headers.
    pub(crate) fn trace(&self, client: &Client) -> Option<TraceContext> {
        match self.meta.has(meta::TRACEPARENT) {
            true => TraceContext::extract(|key| self.meta.string(key).map(String::from)),
            false => TraceContext::extract(|key| client.header(key).map(String::from)),
        }
    }

    /// A parameter that the method cannot do without.
    pub(crate) fn required(&self, key: &str) -> Result<std::borrow::Cow<'_, str>, Error> {
        self.params
            .string(key)
            .ok_or_else(|| Error::InvalidParams(format!("Invalid params: `{key}` must be a string")))
    }
}

/// How the caller reads the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    /// The outcome alone.
    Single,
    /// Every event, on a stream that cannot be resumed.
    Stream,
    /// Every event, on a stream that any gateway can take up.
    Resumable,
    /// By asking after a task.
    Task,
}

/// The stages, in order. The session and the exact rate limits are checked with the enqueue.
pub(crate) async fn dispatch(
    core: &Arc<Core>,
    client: &Client,
    ask: &Ask<'_>,
    channel: Channel,
) -> Result<Flight, Error> {
    validate::unambiguous(ask)?;
    let target = match resolve(core, client, ask).await? {
        Resolved::Target(target) => target,
        Resolved::Answered(result) => return Box::pin(answered(core, client, result)).await,
    };
    authorise::check(client, &target)?;
    let settings = core.settings.load_full();
    let admission =
        Admission { session: client.caller.session, buckets: settings.rate_limits.buckets(client, &target)? };
    let seat = core.occupancy.enter(client, settings.limits.max_calls_per_caller)?;
    validate::request(client, ask, &target)?;

    let (mut call, task_after) = call::build(core, client, ask, &target, channel);
    if target.traits.needs_approval {
        Box::pin(approve::stage(core, client, &target, &mut call)).await?;
    }
    if target.traits.cached
        && let Some(result) = Box::pin(cache::stage(core, client, &target, &mut call, &admission)).await?
    {
        return Ok(Flight::answered(result));
    }
    Ok(Flight::launch(core, client, ask.id, call, admission, &target, seat).becoming_task_after(task_after))
}

/// For what the catalog answers by itself.
async fn answered(core: &Core, client: &Client, result: Json) -> Result<Flight, Error> {
    core.bus
        .admit(&Admission { session: client.caller.session, buckets: Vec::new() })
        .await
        .map_err(flight::refused)?;
    Ok(Flight::answered(mcpq_protocol::adapt::result(
        result,
        mcpq_protocol::method::CALL_TOOL,
        client.caller.revision,
    )))
}

/// The server that a request is for, if the caller may make it.
pub(crate) async fn authorised_server(
    core: &Core,
    client: &Client,
    ask: &Ask<'_>,
) -> Result<ServerName, Error> {
    let Resolved::Target(target) = resolve(core, client, ask).await? else {
        return Err(Error::MethodNotFound(ask.method.into()));
    };
    authorise::check(client, &target).map(|()| target.server.name.clone())
}
