//! The steps by which a gateway stops, and whether it takes calls.

use std::sync::Arc;

use mcpq_bus::Bus;
use tokio_util::sync::CancellationToken;

use super::catalog::Catalog;

/// The steps of a drain, in order.
#[derive(Clone, Default)]
pub(crate) struct Drain {
    /// Probes fail, and every response closes its connection.
    pub(crate) unready: CancellationToken,
    /// No new connections, and streams that carry no call end.
    pub(crate) closing: CancellationToken,
    /// Time is up for the calls that are left.
    pub(crate) leaving: CancellationToken,
}

#[derive(Clone)]
pub(crate) struct Readiness {
    pub(crate) unready: CancellationToken,
    pub(crate) bus: Bus,
    pub(crate) catalog: Arc<Catalog>,
}

impl Readiness {
    /// What keeps this gateway from taking calls, if anything.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        if self.unready.is_cancelled() {
            Err("draining")
        } else if self.bus.health().is_err() {
            Err("Redis is unavailable")
        } else if !self.catalog.is_loaded() {
            Err("loading the catalog")
        } else {
            Ok(())
        }
    }
}
