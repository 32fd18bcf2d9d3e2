//! What each message does, on any transport.

use std::sync::Arc;

use mcpq_bus::Notice;
use mcpq_protocol::{Era, Error, Id, Json, ListKind, Message, Object, Outcome, Revision, meta, method};

use super::narrate::{Line, Narration};
use super::{park, session, tasks};
use crate::catalog::View;
use crate::client::Client;
use crate::gateway::Core;
use crate::pipeline::{self, Ask, Channel};

/// A list may be reused this long by a client that is not listening for changes.
const LIST_TTL_MS: u64 = 10_000;

#[expect(clippy::large_enum_variant, reason = "a call takes the large variant, which a box would only slow")]
pub(super) enum Reply {
    Now(Line),
    Later(Narration),
}

impl Reply {
    /// The response alone.
    pub(super) async fn response(self) -> Line {
        match self {
            Self::Now(line) => line,
            Self::Later(mut narration) => narration.response().await,
        }
    }
}

/// Answers a request, or starts the call that will.
pub(super) async fn request(core: &Arc<Core>, client: &Client, ask: &Ask<'_>, channel: Channel) -> Reply {
    let now = |end| Reply::Now(Line::last(ask.id, client.caller.revision, end));
    let started = match ask.method {
        removed if client.era() == Era::Stateless && method::is_handshake_only(removed) => {
            Err(Error::MethodNotFound(removed.into()))
        }
        local if is_local(local) => match Box::pin(answer(core, client, ask)).await {
            Ok(outcome) => return now(Ok(outcome)),
            Err(error) => Err(error),
        },
        _ if park::is_retry(client, ask) => Box::pin(park::retry(core, client, ask)).await,
        family if family.starts_with("tasks/") => Box::pin(tasks::request(core, client, ask)).await,
        _ => match pipeline::dispatch(
            core,
            client,
            ask,
            if tasks::is_asked_for(client, ask) { Channel::Task } else { channel },
        )
        .await
        {
            Ok(flight) if flight.task_after.is_some_and(|delay| delay.is_zero()) => {
                return now(Box::pin(tasks::start(core, client, flight)).await);
            }
            dispatched => dispatched.map(|flight| Reply::Later(Narration::new(core, client, ask, flight))),
        },
    };
    match started {
        Ok(reply) => reply,
        Err(mut error) => {
            // The session is checked along with the enqueue, which this request did not reach.
            if !matches!(error, Error::Failed(_))
                && let Err(gone @ Error::NotFound(_)) = Box::pin(session::read(core, client)).await
            {
                error = gone;
            }
            core.refused(client, Some(ask), &error);
            now(Err(error))
        }
    }
}

fn is_local(method: &str) -> bool {
    method::is_handshake_only(method)
        || matches!(method, method::DISCOVER | method::LISTEN)
        || ListKind::listed_by(method).is_some()
}

async fn answer(core: &Arc<Core>, client: &Client, ask: &Ask<'_>) -> Result<Outcome, Error> {
    let state = session::read(core, client).await?;
    let session = || {
        client.caller.session.ok_or_else(|| Error::InvalidRequest(format!("{} needs a session", ask.method)))
    };
    match ask.method {
        method::PING => drop(core.catalog.with_endpoint(&client.endpoint).await?),
        method::SET_LEVEL => {
            let level = ask
                .params
                .read("level")
                .ok_or_else(|| Error::InvalidParams("Invalid params: `level` is unknown".into()))?;
            if let Some(session) = client.caller.session {
                core.bus.set_level(session, level).await?;
            }
        }
        method::SUBSCRIBE => {
            let (session, uri, limit) =
                (session()?, ask.required("uri")?, core.settings.load().limits.max_subscriptions);
            if state.subscriptions.len() >= limit && !state.subscriptions.contains_key(&*uri) {
                return Err(Error::too_large(format!("a session may subscribe to {limit} resources")));
            }
            match super::changes::subscribe(core, client, ask.id, &uri).await? {
                Ok(server) => drop(core.bus.set_subscribed(session, &uri, Some(&server)).await?),
                Err(outcome) => return Ok(outcome),
            }
        }
        method::UNSUBSCRIBE => drop(core.bus.set_subscribed(session()?, &ask.required("uri")?, None).await?),
        method::INITIALIZE => return Err(Error::InvalidRequest("initialize must be sent alone".into())),
        // On HTTP+SSE, a client that probes for the stateless era takes this as its cue for the handshake.
        method::DISCOVER if client.caller.session.is_some() => {
            return Err(Error::MethodNotFound(ask.method.into()));
        }
        method::DISCOVER => {
            let catalog = core.catalog.with_endpoint(&client.endpoint).await?;
            return Ok(Outcome::Result(discover(catalog.view(&client.endpoint, Era::Stateless)?, client)));
        }
        other => {
            let kind = ListKind::listed_by(other).ok_or_else(|| Error::MethodNotFound(other.into()))?;
            return list(core, client, ask, kind).await.map(Outcome::Result);
        }
    }
    Ok(Outcome::Result(Json::empty_object()))
}

fn discover(view: &View, client: &Client) -> Json {
    let mut result = Object::default();
    result.set("supportedVersions", &Revision::ALL);
    result.put("capabilities", view.capabilities());
    view.instructions(client.policy()).inspect(|instructions| result.set("instructions", instructions));
    with_cache_hints(result, view)
}

/// A list goes out whole: pages would have to come from one snapshot, on any gateway.
async fn list(core: &Core, client: &Client, ask: &Ask<'_>, kind: ListKind) -> Result<Json, Error> {
    if ask.params.raw("cursor").is_some_and(|cursor| !matches!(cursor.get(), "null" | "\"\"")) {
        return Err(Error::InvalidParams("Invalid params: lists come whole, so no `cursor` is valid".into()));
    }
    let catalog = core.catalog_for(client, core.catalog.fresh().await?).await;
    let view = catalog.view(&client.endpoint, client.era())?;
    if !view.offers(kind.capability()) {
        return Err(Error::MethodNotFound(ask.method.into()));
    }
    let mut result = Object::default();
    result.put(
        kind.field(),
        if kind == ListKind::Tools {
            tool_list(view, client)
        } else {
            view.rendered(kind, client.policy()).into_owned().0
        },
    );
    Ok(if client.era() == Era::Stateless { with_cache_hints(result, view) } else { result.to_json() })
}

/// The definitions of the tools that a client is offered, as a JSON array.
pub(crate) fn tool_list(view: &View, client: &Client) -> Json {
    if view.is_searched() {
        pipeline::search::definitions()
    } else {
        view.rendered(ListKind::Tools, client.policy()).into_owned().0
    }
}

fn with_cache_hints(mut result: Object<'_>, view: &View) -> Json {
    let mut meta = Object::default();
    meta.put(meta::SERVER_INFO, view.info());
    result.set("resultType", "complete");
    result.set("ttlMs", &LIST_TTL_MS);
    // What a list holds can depend on who asks.
    result.set("cacheScope", "private");
    result.set(meta::KEY, &meta);
    result.to_json()
}

/// Acts on a notification, or on the answer to a question.
pub(super) async fn one_way(core: &Arc<Core>, client: &Client, message: Message) -> Result<(), Error> {
    session::read(core, client).await?;
    if let Message::Notification(notification) = &message {
        handle(core, client, notification).await?;
    }
    let Some(session) = client.caller.session else { return Ok(()) };
    match message {
        Message::Notification(notification) if notification.method == method::CANCELLED => {
            let params = Object::or_empty(notification.params.as_ref());
            if let Some(request) = params.raw("requestId").and_then(Id::from_raw) {
                core.bus.announce(Notice::Cancelled { session, request: request.clone() }).await?;
                super::resume::cancel(core, session, &request).await?;
            }
        }
        Message::Response(response) => {
            if let Some(question) = response.id.and_then(|id| id.as_string()?.parse().ok()) {
                core.bus.answer(question, Some(session), response.body).await?;
            }
        }
        Message::Notification(_) | Message::Request(_) => {}
    }
    Ok(())
}

/// Queues a call for a notification that a server has a handler for. Nobody reads its outcome.
async fn handle(
    core: &Arc<Core>,
    client: &Client,
    notification: &mcpq_protocol::Notification,
) -> Result<(), Error> {
    let catalog = core.catalog.current();
    let is_handled =
        |view: &View| view.servers().any(|server| server.notifications.matches(&notification.method));
    if !catalog.view(&client.endpoint, client.era()).is_ok_and(is_handled) {
        return Ok(());
    }
    let request = mcpq_protocol::Request {
        id: Id::string("notification"),
        method: notification.method.clone(),
        params: notification.params.clone(),
    };
    let mut flight =
        pipeline::with_ask!(request, |ask| pipeline::dispatch(core, client, ask, Channel::Single).await)?;
    // The 202 promises that the call is queued.
    if flight.bookmark().await.is_none() {
        flight.outcome().await?;
    }
    flight.leave_running();
    Ok(())
}
