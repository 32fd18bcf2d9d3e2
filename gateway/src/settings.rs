//! The part of the configuration that a gateway applies. A reload swaps it whole.

use mcpq_config::{Config, Limits};

use crate::pipeline::RateLimits;

pub(crate) struct Settings {
    pub(crate) gateway: mcpq_config::Gateway,
    pub(crate) limits: Limits,
    pub(crate) rate_limits: RateLimits,
}

impl Settings {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            gateway: config.gateway.clone(),
            limits: config.limits.clone(),
            rate_limits: RateLimits::new(config),
        }
    }
}
