//! Sessions of the handshake era: opening one, and recognising it.
//!
//! The id that a client holds spells out its revision and abilities, so no request has to read them from
//! the bus. The bus knows the session by a digest of that id, the endpoint and the principal: an id that
//! was edited, or is shown anywhere else or by anyone else, names a session that does not exist.

use std::sync::Arc;

use mcpq_bus::{Bus, Session, SessionId, Token};
use mcpq_protocol::{Abilities, Era, Error, Failure, Json, Level, Object, Reason, Revision, headers};

use crate::request::{Client, ParsedRequest};
use crate::state::catalog::{self, Catalog};
use crate::state::limits::Limiter;
use crate::state::settings::LiveSettings;

pub(crate) struct Sessions {
    pub(crate) bus: Bus,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) limiter: Arc<Limiter>,
    pub(crate) settings: LiveSettings,
}

/// What an `initialize` settles.
pub(super) struct Handshake {
    pub(super) revision: Revision,
    pub(super) abilities: Abilities,
    pub(super) result: Json,
}

impl Sessions {
    /// Opens a session. Gives the id for the client to hold, and the result.
    pub(super) async fn initialize(
        &self,
        client: &Client,
        request: &ParsedRequest<'_>,
    ) -> Result<(String, Json), Error> {
        let Handshake { revision, abilities, result } = self.negotiate(client, request).await?;
        let token = format!("{revision}-{:02x}-{}", abilities.0, Token::random());
        self.open(client, id_of(client, &token)).await?;
        Ok((token, result))
    }

    pub(super) async fn negotiate(
        &self,
        client: &Client,
        request: &ParsedRequest<'_>,
    ) -> Result<Handshake, Error> {
        let revision = Revision::negotiate(&request.required("protocolVersion")?);
        let abilities = Abilities::declared_in(&request.params.object("capabilities").unwrap_or_default());
        let snapshot = self.catalog.with_endpoint(&client.endpoint).await?;
        let view = snapshot.view(&client.endpoint, Era::Handshake)?;
        let mut result = Object::default();
        result.set("protocolVersion", &revision);
        result.put("capabilities", catalog::capabilities(view));
        result.put("serverInfo", catalog::server_info(view));
        if let Some(instructions) = catalog::instructions(view, client.policy()) {
            result.set("instructions", &instructions);
        }
        Ok(Handshake { revision, abilities, result: result.to_json() })
    }

    pub(super) async fn open(&self, client: &Client, id: SessionId) -> Result<(), Error> {
        self.limiter.admit_session(client)?;
        let max_sessions = self.settings.load().limits.max_sessions;
        if !self.bus.open_session_for(id, client.caller.party(), max_sessions).await? {
            return Err(Failure::not_run(
                Reason::Overloaded,
                "there are as many sessions as there may be, or this caller has its share",
            )
            .into());
        }
        Ok(())
    }
}

pub(super) fn id_of(client: &Client, token: &str) -> SessionId {
    SessionId(client.bind(token))
}

/// Takes the client's description from its session id, if it has one. Whether the session exists is
/// checked later, along with whatever else the request needs of the bus.
pub(super) fn identify(client: &mut Client) -> Result<(), Error> {
    let Some(token) = client.headers.get(headers::SESSION) else {
        if let Some(stated) = client.header(headers::REVISION).and_then(handshake_revision) {
            client.caller.revision = stated;
        }
        return Ok(());
    };
    let token = token.to_str().map_err(|_| Error::no_session())?;
    let (revision, abilities) = spelt_in(token).ok_or_else(Error::no_session)?;
    join(client, id_of(client, token), revision, abilities);
    Ok(())
}

/// Reads an id such as `2025-11-25-1f-…`.
fn spelt_in(token: &str) -> Option<(Revision, Abilities)> {
    let revision = handshake_revision(token.get(..10)?)?;
    let abilities = u8::from_str_radix(token.get(11..13)?, 16).ok()?;
    Some((revision, Abilities(abilities)))
}

fn handshake_revision(text: &str) -> Option<Revision> {
    Revision::parse(text).filter(|revision| revision.era() == Era::Handshake)
}

pub(super) fn join(client: &mut Client, id: SessionId, revision: Revision, abilities: Abilities) {
    client.caller.session = Some(id);
    client.caller.revision = revision;
    client.caller.abilities = abilities;
    // Every line is sent back, and the session's level is applied on the way out.
    client.caller.logs = Some(Level::Debug);
}

/// The state of the client's session, or a blank one for a client that has none.
pub(super) async fn read(bus: &Bus, client: &Client) -> Result<Session, Error> {
    match client.caller.session {
        Some(id) => bus.session(id).await?.ok_or_else(Error::no_session),
        None => Ok(Session::default()),
    }
}
