//! Servers that workers run, and have not published because they are starting or cannot start. To call one
//! unknown would make a client give up on it.

use mcpq_bus::{Bus, ServerState};
use mcpq_protocol::{Error, Failure, Reason, ServerName};

use super::snapshot::Snapshot;
use crate::request::Endpoint;

/// The error for an endpoint, or for the item `subject` at it, if it may be such a server's.
pub(super) async fn explain(
    bus: &Bus,
    snapshot: &Snapshot,
    endpoint: &Endpoint,
    subject: Option<&str>,
) -> Option<Error> {
    let may_be_meant = |server: &ServerName, state: ServerState| match (endpoint, subject) {
        (Endpoint::Server(wanted), _) => server == wanted,
        // Its prefix is not published either. One that fails may do so for long, so a typo is not put down to it.
        (_, Some(subject)) if snapshot.serves(endpoint) => {
            state != ServerState::Failing || subject.starts_with(&format!("{server}_"))
        }
        _ => false,
    };
    let members = bus.members().await.unwrap_or_default();
    let mut servers = members.iter().filter(|member| !member.draining).flat_map(|member| &member.servers);
    let found =
        servers.find(|(name, status)| snapshot.server(name).is_none() && may_be_meant(name, status.state));
    let message = match found {
        Some((name, status)) if status.state == ServerState::Failing => {
            format!("the server {name} has failed to start")
        }
        Some((name, _)) => format!("the server {name} is still starting"),
        None => return None,
    };
    Some(Failure::not_run(Reason::Unavailable, message).into())
}
