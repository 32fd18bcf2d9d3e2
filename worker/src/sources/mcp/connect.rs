//! Finds out which eras and which transport a server speaks, and opens a channel for each era.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use mcpq_config::{Remote, Source};
use mcpq_protocol::Era;
use tokio::time::{Instant, timeout};

use super::channel::RpcChannel;
use super::connection::Connection;
use super::negotiate::{discover, handshake};
use super::profile::ServerProfile;
use super::transport::{Endpoint, Sse, Stdio, Streamable};
use crate::outbound::{ErrorKind, SourceError};
use crate::sources::instance::InstanceContext;

/// An old server may ignore `server/discover`, and a new one may still be starting. After this long
/// the handshake is sent too, and the first to succeed decides.
const DISCOVER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a server that has answered in one era gets to answer in the other, besides its start-up time.
const SECOND_ERA_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a server that is marked as HTTP+SSE gets to say where to POST.
const SSE_ENDPOINT_TIMEOUT: Duration = Duration::from_secs(5);

/// Connects in every era that the server speaks or, given `caller`, in just the best one for that era.
pub(super) async fn all(
    profile: &Arc<ServerProfile>,
    context: &Arc<InstanceContext>,
    caller: Option<Era>,
) -> Result<Vec<Connection>, SourceError> {
    let connector = Connector { profile, context };
    if let Source::Remote(remote) = &profile.server.source
        && remote.is_marked_sse
        && profile.server.era != Some(Era::Stateless)
    {
        // Editors' files also say `sse` of servers that have since moved on.
        match timeout(SSE_ENDPOINT_TIMEOUT, connector.sse_channel(remote)).await {
            Ok(Ok(channel)) => return Ok(vec![handshake(&channel).await?]),
            Ok(Err(error)) if error.kind == ErrorKind::Unauthorized => return Err(error),
            _ => {}
        }
    }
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
        match self.sse_channel(remote).await {
            Ok(channel) => handshake(&channel).await,
            Err(error) if error.kind == ErrorKind::Unauthorized => Err(error),
            Err(_) => Err(refusal),
        }
    }

    async fn sse_channel(&self, remote: &Remote) -> Result<Arc<RpcChannel>, SourceError> {
        let endpoint = Endpoint::new(remote, self.profile, self.context)?;
        let sse = Sse::connect(endpoint, self.profile.max_result).await?;
        Ok(RpcChannel::new(self.profile, self.context, sse))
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
