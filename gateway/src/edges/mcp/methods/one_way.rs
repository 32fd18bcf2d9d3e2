//! The messages that get no response: notifications, and answers to a server's questions.

use mcpq_bus::{Bus, Notice, Position};
use mcpq_protocol::{Error, Id, Notification, Object, Request, Response, meta, method};

use crate::edges::mcp::response::resumable::Resumable;
use crate::pipeline::{GivenKey, Pipeline, ReplyMode};
use crate::request::{Client, KeySource, ParsedRequest};
use crate::state::catalog::{Catalog, View};

/// Queues a call for a notification that a server has a handler for. Nobody reads its outcome.
pub(super) async fn run_handler(
    catalog: &Catalog,
    pipeline: &Pipeline,
    client: &Client,
    notification: &Notification,
) -> Result<(), Error> {
    let has_handler =
        |view: &View| view.servers().any(|server| server.notifications.matches(&notification.method));
    if !catalog.current().view(&client.endpoint, client.era()).is_ok_and(has_handler) {
        return Ok(());
    }
    let Notification { method, params } = notification.clone();
    let request = Request { id: Id::string("notification"), method, params };
    let request = ParsedRequest { is_notification: true, ..ParsedRequest::new(&request) };
    let mut call = pipeline.dispatch(client, &request, ReplyMode::Single).await?;
    // The 202 promises that the call is queued.
    if call.bookmark().await.is_none() {
        call.outcome().await?;
    }
    call.leave_running();
    Ok(())
}

/// Only an instance of the caller's own goes by the caller's roots.
pub(super) async fn pass_on_roots_change(
    bus: &Bus,
    catalog: &Catalog,
    client: &Client,
    notification: &Notification,
) -> Result<(), Error> {
    if notification.method == method::ROOTS_CHANGED && !catalog.current().isolated.is_empty() {
        bus.announce(Notice::RootsChanged(client.caller.clone())).await?;
    }
    Ok(())
}

pub(super) async fn cancel_if_asked(
    bus: &Bus,
    client: &Client,
    notification: &Notification,
) -> Result<(), Error> {
    if notification.method != method::CANCELLED {
        return Ok(());
    }
    let params = Object::or_empty(notification.params.as_ref());
    if let Some(session) = client.caller.session
        && let Some(request) = params.raw("requestId").and_then(Id::from_raw)
    {
        bus.announce(Notice::Cancelled { session, request: request.clone() }).await?;
        // A streaming call's gateway may be gone, and nobody may have taken it up.
        Resumable::cancel(bus, session, &request).await?;
    }

    // A call with an idempotency key survives its connection, so closing that does not cancel it.
    let tags = params.nested(meta::KEY).unwrap_or_default();
    if let Some(key) = GivenKey::of(client, &tags, KeySource::Header)?
        && let Some(call) = bus.find_keyed(key.id(client, "")).await?
    {
        let _ = bus.follow(call.ticket, Position::default()).cancel_for_another().await;
    }
    Ok(())
}

pub(super) async fn pass_answer(bus: &Bus, client: &Client, response: Response) -> Result<(), Error> {
    if let Some(session) = client.caller.session
        && let Some(id) = response.id.as_ref().and_then(Id::as_string)
        && let Ok(question) = id.parse()
    {
        bus.answer(question, Some(session), response.body).await?;
    }
    Ok(())
}
