//! During a rollout, gateways list what only some workers have. A call for it goes to one of those.

use std::time::Duration;

use mcpq_bus::{Bus, Call, Definition, Delivery, ProcessId};
use mcpq_protocol::{Era, ListKind, Listing, ServerName, method};

/// A worker publishes its definition a moment before it takes calls.
const TRIES: usize = 10;
const PAUSE: Duration = Duration::from_millis(100);

/// For a call that is not of a listed tool.
pub(super) fn is_unlisted(definition: &Definition, call: &Call) -> bool {
    let lists_prompt = |(_, listing): &(Era, Listing)| {
        listing.keys(ListKind::Prompts).into_iter().any(|name| Some(&name) == call.subject.as_ref())
    };
    call.method == method::CALL_TOOL
        || (call.method == method::GET_PROMPT && !definition.listings.iter().any(lists_prompt))
}

/// For a call of something that this worker's `version` does not list. `None` if the call has gone to a worker whose
/// definition is the one in the catalog.
pub(super) async fn route(
    bus: &Bus,
    server: &ServerName,
    version: &str,
    mut delivery: Delivery,
) -> Option<Delivery> {
    for _ in 0..TRIES {
        let Some(holder) = holder_of_listed(bus, server, version).await else { break };
        match delivery.hand_over(holder).await {
            Ok(()) => return None,
            // It is not known who has the call now, and a release counts only from its holder.
            Err((unsure, Err(_))) => {
                unsure.release();
                return None;
            }
            Err((kept, Ok(()))) => delivery = kept,
        }
        tokio::time::sleep(PAUSE).await;
    }
    Some(delivery)
}

async fn holder_of_listed(bus: &Bus, server: &ServerName, own_version: &str) -> Option<ProcessId> {
    let listed = bus.catalog().await.ok()?.remove(server)?.version.filter(|listed| listed != own_version)?;
    let mut holders = bus.members().await.ok()?;
    holders.retain(|member| {
        let holds_it =
            member.servers.get(server).is_some_and(|status| status.version.as_ref() == Some(&listed));
        holds_it && !member.draining && member.id != bus.id().to_string()
    });
    fastrand::choice(holders)?.id.parse().ok()
}
