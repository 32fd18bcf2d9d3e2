//! The `shutdown` section.

use std::time::Duration;

use crate::read::{Field, Section};

/// What happens between SIGTERM and exit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shutdown {
    /// How long a gateway goes on serving while unready, so that balancers can notice.
    pub delay: Duration,
    /// How long running calls may take to end. The default fits Kubernetes' 30 s of grace.
    pub timeout: Duration,
}

impl Default for Shutdown {
    fn default() -> Self {
        Self { delay: Duration::ZERO, timeout: Duration::from_secs(25) }
    }
}

impl Shutdown {
    pub(crate) fn read(&mut self, section: &mut Section<'_>) {
        section.set("delay", &mut self.delay, Field::duration_or_zero);
        section.set("timeout", &mut self.timeout, Field::duration_or_zero);
    }
}
