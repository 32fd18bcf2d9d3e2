//! Finds out which eras and which transport a server speaks, and opens a channel for each era.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use mcpq_config::{Remote, Source};
use mcpq_protocol::{Abilities, Era, Json, Object, Outcome, Revision, code, message, meta, method};
use serde_json::json;
use tokio::time::{Instant, timeout};

use super::channel::RpcChannel;
use super::connection::{Connection, describe_error};
use super::profile::ServerProfile;
use super::request::own_params;
use super::transport::{Endpoint, Sse, Stdio, Streamable};
use crate::outbound::{ErrorKind, SourceError};
use crate::sources::instance::InstanceContext;

/// An old server may ignore `server/discover`, and a new one may still be starting. After this long
/// the handshake is sent too, and the first to succeed decides.
const DISCOVER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a server that has answered in one era gets to answer in the other, besides its start-up time.
const SECOND_ERA_TIMEOUT: Duration = Duration::from_secs(5);
const SET_LEVEL_TIMEOUT: Duration = Duration::from_secs(2);

/// Connects in every era that the server speaks or, given `caller`, in just the best one for that era.
pub(super) async fn all(
    profile: &Arc<ServerProfile>,
    context: &Arc<InstanceContext>,
    caller: Option<Era>,
) -> Result<Vec<Connection>, SourceError> {
    let connector = Connector { profile, context };
    let mut eras = match profile.server.era {
        Some(era) => vec![era],
        None => profile.eras.lock().clone(),
    };
    if eras.len() > 1 {
        eras.retain(|era| caller.is_none_or(|caller| caller == *era));
    }
    if !eras.is_empty() {
        let connections = try_join_all(eras.into_iter().map(|era| connector.open(era))).await;
        if connections.is_err() {
            // It may have been replaced by a server of another era.
            profile.eras.lock().clear();
        }
        return connections;
    }
    let mut connections = connector.detect().await?;
    *profile.eras.lock() = connections.iter().map(Connection::era).collect();
    if connections.len() > 1 {
        connections.retain(|connection| caller.is_none_or(|caller| caller == connection.era()));
    }
    Ok(connections)
}

/// Opens connections for one instance of a server.
struct Connector<'a> {
    profile: &'a Arc<ServerProfile>,
    context: &'a Arc<InstanceContext>,
}

impl Connector<'_> {
    fn new_channel(&self) -> Result<Arc<RpcChannel>, SourceError> {
        let Self { profile, context } = self;
        match &profile.server.source {
            Source::Stdio(stdio) => Ok(RpcChannel::new(profile, context, Stdio::spawn(stdio)?)),
            Source::Remote(remote) => {
                let endpoint = Endpoint::new(remote, profile, context)?;
                Ok(RpcChannel::new(profile, context, Streamable::new(endpoint)))
            }
            _ => Err(SourceError::new(ErrorKind::Refused, "this source is no MCP server")),
        }
    }

    async fn open(&self, era: Era) -> Result<Connection, SourceError> {
        let channel = self.new_channel()?;
        if era == Era::Stateless {
            return discover(&channel).await;
        }
        match (handshake(&channel).await, &self.profile.server.source) {
            // An HTTP+SSE server takes no POST at its own URL.
            (Err(error), Source::Remote(remote)) if error.kind == ErrorKind::Refused => {
                self.open_sse(remote, error).await
            }
            (connection, _) => connection,
        }
    }

    /// `refusal` is what Streamable HTTP met with, and is reported if this is no HTTP+SSE server either.
    async fn open_sse(&self, remote: &Remote, refusal: SourceError) -> Result<Connection, SourceError> {
        let endpoint = Endpoint::new(remote, self.profile, self.context)?;
        match Sse::connect(endpoint, self.profile.max_result).await {
            Ok(sse) => handshake(&RpcChannel::new(self.profile, self.context, sse)).await,
            Err(error) if error.kind == ErrorKind::Unauthorized => Err(error),
            Err(_) => Err(refusal),
        }
    }

    /// Connects in every era that a server turns out to speak.
    async fn detect(&self) -> Result<Vec<Connection>, SourceError> {
        let channel = self.new_channel()?;
        let began = Instant::now();
        let mut probe = Box::pin(discover(&channel));
        let stateless = match timeout(DISCOVER_TIMEOUT, &mut probe).await {
            Ok(found) => found,
            Err(_) => tokio::select! {
                biased;
                // The channel has been sent a handshake too, so it is not used.
                found = &mut probe => match found {
                    Ok(_) => self.open(Era::Stateless).await,
                    Err(_) => return Ok(vec![self.open(Era::Handshake).await?]),
                },
                Ok(connection) = handshake(&channel) => return Ok(vec![connection]),
            },
        };
        let Ok(stateless) = stateless else {
            return Ok(vec![self.handshake_after_probe(&channel).await?]);
        };
        match timeout(began.elapsed() + SECOND_ERA_TIMEOUT, self.open(Era::Handshake)).await {
            Ok(Ok(second)) => Ok(vec![second, stateless]),
            _ => Ok(vec![stateless]),
        }
    }

    async fn handshake_after_probe(&self, probed: &Arc<RpcChannel>) -> Result<Connection, SourceError> {
        // A child that survived the probe need not be started again.
        let is_reusable =
            matches!(self.profile.server.source, Source::Stdio(_)) && !probed.closed.is_cancelled();
        if is_reusable && let Ok(connection) = handshake(probed).await {
            return Ok(connection);
        }
        self.open(Era::Handshake).await
    }
}

/// Opens a connection of the stateless era.
async fn discover(channel: &Arc<RpcChannel>) -> Result<Connection, SourceError> {
    let revision = Era::Stateless.latest();
    let params = own_params(Object::default(), Era::Stateless);
    let outcome = channel.own_request(method::DISCOVER, &params).await?;
    let result = require_result(method::DISCOVER, outcome)?;
    let result = Object::or_empty(Some(&result));
    let supported: Vec<String> = result.read("supportedVersions").unwrap_or_default();
    if !supported.iter().any(|version| version == revision.as_str()) {
        return Err(SourceError::new(ErrorKind::Refused, format!("the server does not speak {revision}")));
    }
    let _ = channel.revision.set(revision);
    let info = result
        .object(meta::KEY)
        .and_then(|meta| meta.json(meta::SERVER_INFO))
        .or_else(|| result.json("serverInfo"));
    Ok(Connection::new(channel.clone(), &result, info))
}

/// Opens a connection of the handshake era.
async fn handshake(channel: &Arc<RpcChannel>) -> Result<Connection, SourceError> {
    let mut outcome = initialize(channel, Era::Handshake.latest()).await?;
    if let Some(older) = revision_demanded(&outcome) {
        outcome = initialize(channel, older).await?;
    }
    let result = require_result(method::INITIALIZE, outcome)?;
    let result = Object::or_empty(Some(&result));
    let Some(revision) = result.string("protocolVersion").as_deref().and_then(handshake_revision) else {
        return Err(SourceError::new(ErrorKind::Refused, "the server speaks no revision that mcpq knows"));
    };
    let _ = channel.revision.set(revision);
    channel.send_one_way(message::notification(method::INITIALIZED, None)).await?;
    channel.transport.listen(channel).await;

    let connection = Connection::new(channel.clone(), &result, result.json("serverInfo"));
    if connection.identity.offers("logging") {
        // Callers share the session, so each one's level is applied on the way to them.
        let everything = Json::of(&json!({ "level": "debug" }));
        let _ = timeout(SET_LEVEL_TIMEOUT, channel.own_request(method::SET_LEVEL, &everything)).await;
    }
    Ok(connection)
}

async fn initialize(channel: &Arc<RpcChannel>, revision: Revision) -> Result<Outcome, SourceError> {
    // No `_meta`: a server that speaks both eras takes any as a sign of the stateless one.
    let params = Json::of(&json!({
        "protocolVersion": revision,
        "capabilities": Abilities::ALL.to_capabilities(),
        "clientInfo": meta::implementation(),
    }));
    channel.own_request(method::INITIALIZE, &params).await
}

/// Some servers refuse an unknown revision, rather than answer with their own.
fn revision_demanded(outcome: &Outcome) -> Option<Revision> {
    let Outcome::Error(error) = outcome else { return None };
    let error = error.object()?;
    if !matches!(error.read("code"), Some(code::INVALID_PARAMS | code::UNSUPPORTED_REVISION)) {
        return None;
    }
    let supported: Vec<String> = error.object("data")?.read("supported")?;
    supported.iter().map(String::as_str).filter_map(handshake_revision).max()
}

fn handshake_revision(version: &str) -> Option<Revision> {
    Revision::parse(version).filter(|revision| revision.era() == Era::Handshake)
}

fn require_result(method: &str, outcome: Outcome) -> Result<Json, SourceError> {
    match outcome {
        Outcome::Result(result) => Ok(result),
        failed => {
            let cause = format!("{method} failed: {}", describe_error(&failed));
            Err(SourceError::new(ErrorKind::Refused, cause))
        }
    }
}
