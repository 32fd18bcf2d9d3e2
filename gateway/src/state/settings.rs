//! The plain values of the configuration that a gateway applies.

use std::sync::Arc;

use arc_swap::ArcSwap;
use mcpq_config::{Config, Limits};

/// A reload swaps the settings whole.
pub(crate) type LiveSettings = Arc<ArcSwap<Settings>>;

pub(crate) struct Settings {
    pub(crate) gateway: mcpq_config::Gateway,
    pub(crate) limits: Limits,
}

impl Settings {
    pub(crate) fn new(config: &Config) -> Self {
        Self { gateway: config.gateway.clone(), limits: config.limits.clone() }
    }
}
