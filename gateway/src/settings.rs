//! The part of the configuration that a gateway applies. A reload swaps it whole.

use std::sync::Arc;

use mcpq_config::{Audit, Config, Limits};

use crate::access::Authenticator;
use crate::pipeline::RateLimits;

pub(crate) struct Settings {
    pub(crate) gateway: mcpq_config::Gateway,
    pub(crate) limits: Limits,
    pub(crate) rate_limits: RateLimits,
    pub(crate) access: Arc<Authenticator>,
    pub(crate) audit: Audit,
}

impl Settings {
    /// Keeps the earlier authenticator, with its keys and the streams opened under it, if it still fits.
    pub(crate) fn new(config: &Config, earlier: Option<&Self>) -> Self {
        let access = earlier.map(|it| it.access.clone()).filter(|access| access.settings == config.auth);
        Self {
            gateway: config.gateway.clone(),
            limits: config.limits.clone(),
            rate_limits: RateLimits::new(config),
            access: access.unwrap_or_else(|| Arc::new(Authenticator::new(&config.auth))),
            audit: config.audit.clone(),
        }
    }
}
