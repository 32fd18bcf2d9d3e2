//! Finds out which eras and which transport a server speaks, and opens a channel for each era.

use std::sync::Arc;
use std::time::Duration;

use mcpq_config::Source;
use mcpq_protocol::{Abilities, Era, Json, Object, Outcome, Revision, code, message, meta, method};
use serde_json::json;

use super::channel::RpcChannel;
use super::connection::Connection;
use super::connection::describe_error;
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

/// Connects in every era that the server speaks or, given `caller`, in just the best one for that era.
pub(super) async fn all(
    profile: &Arc<ServerProfile>,
    context: &Arc<InstanceContext>,
    caller: Option<Era>,
) -> Result<Vec<Connection>, SourceError> {
    let connector = Connector { profile, context };
    let mut eras = profile.server.era.map_or_else(|| profile.eras.lock().clone(), |era| vec![era]);
    if eras.len() > 1 {
        eras.retain(|era| caller.is_none_or(|caller| caller == *era));
    }
    if !eras.is_empty() {
        let connections =
            futures_util::future::try_join_all(eras.into_iter().map(|era| connector.open(era))).await;
        // It may have been replaced by a server of another era.
        return connections.inspect_err(|_| profile.eras.lock().clear());
    }
    let mut connections = connector.detect().await?;
    *profile.eras.lock() = connections.iter().map(Connection::era).collect();
    if connections.len() > 1 {
        connections.retain(|connection| caller.is_none_or(|caller| caller == connection.era()));
    }
    Ok(connections)
}

struct Connector<'a> {
    profile: &'a Arc<ServerProfile>,
    context: &'a Arc<InstanceContext>,
}

impl Connector<'_> {
    fn channel(&self) -> Result<Arc<RpcChannel>, SourceError> {
        let Self { profile, context } = self;
        match &profile.server.source {
            Source::Stdio(stdio) => Ok(RpcChannel::new(profile, context, Stdio::spawn(stdio)?)),
            Source::Remote(remote) => Ok(RpcChannel::new(
                profile,
                context,
                Streamable::new(Endpoint::new(remote, profile, context)?),
            )),
            _ => Err(SourceError::new(ErrorKind::Refused, "this source is no MCP server")),
        }
    }

    async fn open(&self, era: Era) -> Result<Connection, SourceError> {
        let channel = self.channel()?;
        if era == Era::Stateless {
            return discover(&channel).await;
        }
        match (handshake(&channel).await, &self.profile.server.source) {
            // An HTTP+SSE server takes no POST at its own URL.
            (Err(error), Source::Remote(remote)) if error.kind == ErrorKind::Refused => {
                match Sse::connect(
                    Endpoint::new(remote, self.profile, self.context)?,
                    self.profile.max_result,
                )
                .await
                {
                    Ok(sse) => handshake(&RpcChannel::new(self.profile, self.context, sse)).await,
                    Err(second) if second.kind == ErrorKind::Unauthorized => Err(second),
                    Err(_) => Err(error),
                }
            }
            (connection, _) => connection,
        }
    }

    async fn detect(&self) -> Result<Vec<Connection>, SourceError> {
        let (channel, began) = (self.channel()?, tokio::time::Instant::now());
        let mut probe = Box::pin(discover(&channel));
        let stateless = match tokio::time::timeout(DISCOVER_TIMEOUT, &mut probe).await {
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
        match stateless {
            Ok(stateless) => {
                let second =
                    tokio::time::timeout(began.elapsed() + SECOND_ERA_TIMEOUT, self.open(Era::Handshake))
                        .await;
                Ok(second.into_iter().flatten().chain([stateless]).collect())
            }
            Err(_) => {
                // A child that survived the probe need not be started again.
                let reusable =
                    matches!(self.profile.server.source, Source::Stdio(_)) && !channel.closed.is_cancelled();
                match if reusable { handshake(&channel).await.ok() } else { None } {
                    Some(connection) => Ok(vec![connection]),
                    None => Ok(vec![self.open(Era::Handshake).await?]),
                }
            }
        }
    }
}

async fn discover(channel: &Arc<RpcChannel>) -> Result<Connection, SourceError> {
    let revision = Era::Stateless.latest();
    let result = succeeded(
        method::DISCOVER,
        channel.ask(method::DISCOVER, &own_params(Object::default(), Era::Stateless)).await?,
    )?;
    let result = Object::or_empty(Some(&result));
    if !result
        .read::<Vec<String>>("supportedVersions")
        .unwrap_or_default()
        .iter()
        .any(|it| it == revision.as_str())
    {
        return Err(SourceError::new(ErrorKind::Refused, format!("the server does not speak {revision}")));
    }
    let _ = channel.revision.set(revision);
    let info = result
        .object(meta::KEY)
        .and_then(|it| it.json(meta::SERVER_INFO))
        .or_else(|| result.json("serverInfo"));
    Ok(Connection::new(channel.clone(), &result, info))
}

async fn handshake(channel: &Arc<RpcChannel>) -> Result<Connection, SourceError> {
    // No `_meta`: a server that speaks both eras takes any as a sign of the stateless one.
    let offer = |revision: Revision| {
        let capabilities = Abilities::ALL.to_capabilities();
        Json::of(
            &json!({ "protocolVersion": revision, "capabilities": capabilities, "clientInfo": meta::implementation() }),
        )
    };
    let mut outcome = channel.ask(method::INITIALIZE, &offer(Era::Handshake.latest())).await?;
    if let Some(older) = revision_demanded(&outcome) {
        outcome = channel.ask(method::INITIALIZE, &offer(older)).await?;
    }
    let result = succeeded(method::INITIALIZE, outcome)?;
    let result = Object::or_empty(Some(&result));
    let revision = result
        .string("protocolVersion")
        .and_then(|it| Revision::parse(&it))
        .filter(|it| it.era() == Era::Handshake);
    let _ = channel.revision.set(revision.ok_or_else(|| {
        SourceError::new(ErrorKind::Refused, "the server speaks no revision that mcpq knows")
    })?);
    channel.tell(message::notification(method::INITIALIZED, None)).await?;
    channel.transport.listen(channel).await;

    let connection = Connection::new(channel.clone(), &result, result.json("serverInfo"));
    if connection.identity.offers("logging") {
        // Callers share the session, so each one's level is applied on the way to them.
        let everything = Json::of(&json!({ "level": "debug" }));
        let _ = tokio::time::timeout(DISCOVER_TIMEOUT, channel.ask(method::SET_LEVEL, &everything)).await;
    }
    Ok(connection)
}

/// Some servers refuse an unknown revision, rather than answer with their own.
fn revision_demanded(outcome: &Outcome) -> Option<Revision> {
    let Outcome::Error(error) = outcome else { return None };
    let error = error
        .object()
        .filter(|it| matches!(it.read("code"), Some(code::INVALID_PARAMS | code::UNSUPPORTED_REVISION)))?;
    let supported: Vec<String> = error.object("data")?.read("supported")?;
    supported.iter().filter_map(|it| Revision::parse(it)).filter(|it| it.era() == Era::Handshake).max()
}

fn succeeded(method: &str, outcome: Outcome) -> Result<Json, SourceError> {
    match outcome {
        Outcome::Result(result) => Ok(result),
        failed => {
            Err(SourceError::new(ErrorKind::Refused, format!("{method} failed: {}", describe_error(&failed))))
        }
    }
}
