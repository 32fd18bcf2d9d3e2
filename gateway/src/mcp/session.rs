//! Sessions of the handshake era: opening one, recognising it, its GET stream, and ending it.
//!
//! The id that a client holds spells out its revision and abilities, so no request has to read them from
//! the bus. The bus knows the session by a digest of that id, the endpoint and the principal: an id that
//! was edited, or is shown anywhere else or by anyone else, names a session that does not exist.

use std::sync::Arc;

use axum::response::Response;
use http::StatusCode;
use mcpq_bus::{Notice, Session, SessionId, Token};
use mcpq_protocol::{Abilities, Era, Error, Failure, Json, Level, Object, Reason, Revision, headers};

use super::changes::Changes;
use super::resume;
use crate::client::Client;
use crate::gateway::Core;
use crate::http::reply;
use crate::pipeline::Ask;

pub(super) fn id_of(client: &Client, token: &str) -> SessionId {
    SessionId(client.bind(token))
}

/// Takes the client's description from its session id, if it has one. Whether the session exists is
/// checked later, along with whatever else the request needs of the bus.
pub(super) fn identify(client: &mut Client) -> Result<(), Error> {
    let Some(token) = client.headers.get(headers::SESSION) else {
        let stated = client
            .header(headers::REVISION)
            .and_then(Revision::parse)
            .filter(|it| it.era() == Era::Handshake);
        client.caller.revision = stated.unwrap_or(client.caller.revision);
        return Ok(());
    };
    let read = |token: &str| {
        let revision = Revision::parse(token.get(..10)?).filter(|it| it.era() == Era::Handshake)?;
        Some((revision, u8::from_str_radix(token.get(11..13)?, 16).ok()?, id_of(client, token)))
    };
    let (revision, abilities, id) = token.to_str().ok().and_then(read).ok_or_else(Error::no_session)?;
    join(client, id, revision, Abilities(abilities));
    Ok(())
}

pub(super) fn join(client: &mut Client, id: SessionId, revision: Revision, abilities: Abilities) {
    let caller = &mut client.caller;
    // Every line is sent back, and the session's level is applied on the way out.
    (caller.session, caller.revision, caller.abilities, caller.logs) =
        (Some(id), revision, abilities, Some(Level::Debug));
}

/// The state of the client's session, or a blank one for a client that has none.
pub(super) async fn read(core: &Core, client: &Client) -> Result<Session, Error> {
    match client.caller.session {
        Some(id) => core.bus.session(id).await?.ok_or_else(Error::no_session),
        None => Ok(Session::default()),
    }
}

/// The revision and abilities that an `initialize` settles, and its result.
pub(super) async fn negotiate(
    core: &Core,
    client: &Client,
    ask: &Ask<'_>,
) -> Result<(Revision, Abilities, Json), Error> {
    let revision = Revision::negotiate(&ask.required("protocolVersion")?);
    let abilities = Abilities::declared_in(&ask.params.object("capabilities").unwrap_or_default());
    let catalog = core.catalog.with_endpoint(&client.endpoint).await?;
    let view = catalog.view(&client.endpoint, Era::Handshake)?;
    let mut result = Object::default();
    result.set("protocolVersion", &revision);
    result.put("capabilities", view.capabilities());
    result.put("serverInfo", view.info());
    view.instructions(client.policy()).inspect(|instructions| result.set("instructions", instructions));
    Ok((revision, abilities, result.to_json()))
}

pub(super) async fn open(core: &Core, client: &Client, token: &str) -> Result<SessionId, Error> {
    let (id, settings) = (id_of(client, token), core.settings.load_full());
    settings.rate_limits.admit_session(client)?;
    match core.bus.open_session(id, settings.limits.max_sessions).await? {
        true => Ok(id),
        false => {
            Err(Failure::not_run(Reason::Overloaded, "there are as many sessions as there may be").into())
        }
    }
}

/// Gives the id for the client to hold, and the result.
pub(super) async fn initialize(core: &Core, client: &Client, ask: &Ask<'_>) -> Result<(String, Json), Error> {
    let (revision, abilities, result) = negotiate(core, client, ask).await?;
    let token = format!("{revision}-{:02x}-{}", abilities.0, Token::random());
    open(core, client, &token).await?;
    Ok((token, result))
}

/// Resumes a call's stream, or opens the one for changes.
pub(crate) async fn get(core: &Arc<Core>, client: &mut Client) -> Result<Response, Error> {
    identify(client)?;
    // Not 400: some editors answer that by reconnecting for ever.
    let Some(session) = client.caller.session else { return Ok(reply::only("POST")) };
    if let Some(response) = resume::take_up(core, client).await? {
        return Ok(response);
    }
    // In the hub before the session is read, so that no subscription falls between the two.
    let changes = Changes::open(core, client).await?;
    let subscriptions = read(core, client).await?.subscriptions;
    changes.tap.subscribe(subscriptions.clone());
    crate::hub::watch(&core.bus, subscriptions).await;
    core.bus.announce(Notice::StreamOpened { session, stream: changes.tap.id }).await?;
    Ok(reply::stream(changes.frames(), core.settings.load().gateway.keep_alive))
}

pub(crate) async fn delete(core: &Core, client: &mut Client) -> Result<Response, Error> {
    identify(client)?;
    match client.caller.session {
        None => Ok(reply::only("POST")),
        Some(session) if core.bus.close_session(session).await? => Ok(reply::empty(StatusCode::OK)),
        Some(_) => Err(Error::no_session()),
    }
}
