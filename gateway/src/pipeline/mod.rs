//! The one way from a request to a queue, whichever route it came by.

mod flight;
mod limit;
mod resolve;
mod validate;

use std::sync::Arc;

use mcpq_bus::{Admission, Call, Keep};
use mcpq_protocol::{Abilities, Era, Error, Id, Json, Object, TraceContext, meta, method};

pub(crate) use self::flight::{Bookmark, Flight, Step};
pub(crate) use self::limit::{Occupancy, RateLimits};
pub(crate) use self::resolve::{Target, resolve};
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
}

pub(crate) async fn dispatch(
    core: &Arc<Core>,
    client: &Client,
    ask: &Ask<'_>,
    channel: Channel,
) -> Result<Flight, Error> {
    if let Some(key) = ask.params.duplicate_key().or(ask.meta.duplicate_key()) {
        return Err(Error::InvalidRequest(format!("the key {key:?} occurs twice")));
    }
    let target = resolve(core, client, ask).await?;
    let settings = core.settings.load();
    let buckets = settings.rate_limits.buckets(client, &target)?;
    let seat = core.occupancy.enter(client, settings.limits.max_calls_per_caller)?;
    validate::request(client, ask, &target)?;

    let admission = Admission { session: client.caller.session, buckets };
    Ok(Flight::launch(core, client, ask.id, call(client, ask, &target, channel), admission, &target, seat))
}

fn call(client: &Client, ask: &Ask<'_>, target: &Target, channel: Channel) -> Call {
    let mut caller = client.caller.clone();
    let can_be_asked = match client.era() {
        Era::Stateless => method::may_require_input(ask.method),
        Era::Handshake => channel != Channel::Single,
    };
    if !can_be_asked {
        caller.abilities = Abilities::NONE;
    }
    caller.logs = caller.logs.filter(|_| channel != Channel::Single);
    let keep = match (client.era(), channel) {
        (Era::Stateless, _) if caller.abilities != Abilities::NONE => Keep::OnceAsked,
        (Era::Handshake, Channel::Resumable) => Keep::UnlessQuick,
        _ => Keep::Never,
    };
    let in_meta = || TraceContext::extract(|key| ask.meta.string(key).map(String::from));
    let in_headers = || TraceContext::extract(|key| client.header(key).map(String::from));
    Call {
        method: ask.method.into(),
        subject: target.subject.clone(),
        params: target.params.clone().or_else(|| ask.raw.cloned()),
        caller,
        timeout_ms: target.server.terms().timeout_ms,
        retry_safe: target.retry_safe,
        keep,
        trace: if ask.meta.has(meta::TRACEPARENT) { in_meta() } else { in_headers() },
    }
}
