//! Trying a server once, for `mcpq check --connect`.

use std::sync::Arc;

use mcpq_bus::Budget;
use mcpq_config::{Limits, Server};
use mcpq_protocol::{Era, Listing};

use crate::outbound::{ResultLimits, ResultRoom};
use crate::sources::Launcher;

/// What a server offers in each era that it speaks, or why it cannot be used.
pub type Report = Result<Vec<(Era, Listing)>, String>;

/// Starts a server, reads its lists, and stops it. No bus is needed, and no tool is called.
///
/// Starting and listing each get the server's `startup_timeout`. Of `limits`, only `max_result` applies.
pub async fn check(server: Server, limits: &Limits) -> Report {
    let limits = ResultLimits { max: limits.max_result, room: ResultRoom::new(Budget::default()) };
    let launcher = Launcher::new(server, limits, None);
    let instance = launcher.start(Arc::default(), None).await.map_err(|error| error.to_string())?;
    let listings = launcher.listings(&*instance).await;
    instance.stop().await;
    listings.map_err(|error| error.to_string())
}
