//! The one way from a request to a queue, whichever route it came by.
//!
//! [`Pipeline::dispatch`] lists the stages in order, and any may end the request early. What few calls need is
//! boxed there, so that it does not enlarge the future of every call.

mod approve;
mod authorise;
mod bookmark;
mod build;
mod cache;
mod in_flight;
mod observe;
mod resolve;
pub(crate) mod search;
mod target;
mod validate;

use std::sync::Arc;

use mcpq_bus::{Admission, Bus};
use mcpq_protocol::{Error, Json, ServerName, adapt, method};

pub(crate) use self::bookmark::Bookmark;
pub(crate) use self::build::ReplyMode;
pub(crate) use self::cache::CacheStage;
use self::in_flight::refusal_error;
pub(crate) use self::in_flight::{CallStep, Dispatcher, InFlightCall};
pub(crate) use self::observe::Observer;
use self::resolve::Resolved;
use crate::request::{Client, ParsedRequest};
use crate::state::audit::Auditor;
use crate::state::catalog::{Catalog, LinkEditor};
use crate::state::limits::Limiter;

pub(crate) struct Pipeline {
    pub(crate) bus: Bus,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) limiter: Arc<Limiter>,
    pub(crate) auditor: Arc<Auditor>,
    pub(crate) cache: CacheStage,
    pub(crate) dispatcher: Arc<Dispatcher>,
}

impl Pipeline {
    /// The stages, in order. The session and the exact rate limits are checked with the enqueue.
    pub(crate) async fn dispatch(
        &self,
        client: &Client,
        request: &ParsedRequest<'_>,
        mode: ReplyMode,
    ) -> Result<InFlightCall, Error> {
        validate::unambiguous(request)?;
        let target = match resolve::resolve(&self.catalog, client, request).await? {
            Resolved::Target(target) => target,
            Resolved::Answered(result) => return Box::pin(self.answer_from_catalog(client, result)).await,
        };
        authorise::check(client, &target)?;
        let buckets = self.limiter.buckets(client, || target.tool_name())?;
        let admission = Admission { session: client.caller.session, buckets };
        let permit = self.limiter.permit(client)?;
        validate::arguments(client, request, &target).await?;

        let (mut call, task_after) = build::call(&self.bus, &self.auditor, client, request, &target, mode);
        if target.rules.needs_approval {
            Box::pin(approve::find_or_request(&self.bus, client, &target, &mut call)).await?;
        }
        if target.rules.cached
            && !request.is_later_round()
            && let Some(result) = Box::pin(self.cache.look_up(client, &target, &mut call, &admission)).await?
        {
            return Ok(InFlightCall::answered(
                result,
                LinkEditor::new(&self.catalog, client, &target.server.name),
            ));
        }
        let mut in_flight = self.dispatcher.submit(client, request.id, call, admission, &target, permit);
        in_flight.task_after = task_after;
        Ok(in_flight)
    }

    /// The server that a request is for, if the caller may make it.
    pub(crate) async fn authorised_server(
        &self,
        client: &Client,
        request: &ParsedRequest<'_>,
    ) -> Result<ServerName, Error> {
        let Resolved::Target(target) = resolve::resolve(&self.catalog, client, request).await? else {
            return Err(Error::MethodNotFound(request.method.into()));
        };
        authorise::check(client, &target)?;
        Ok(target.server.name.clone())
    }

    async fn answer_from_catalog(&self, client: &Client, result: Json) -> Result<InFlightCall, Error> {
        let admission = Admission { session: client.caller.session, buckets: Vec::new() };
        self.bus.admit(&admission).await.map_err(refusal_error)?;
        Ok(InFlightCall::answered(adapt::result(result, method::CALL_TOOL, client.caller.revision), None))
    }
}
