//! Which parts a process runs.

use mcpq_config::Scope;
use mcpq_protocol::ServerName;

pub(crate) enum Roles {
    Both,
    Gateway,
    Worker { only: Vec<String> },
}

impl Roles {
    pub(super) fn has_gateway(&self) -> bool {
        !matches!(self, Self::Worker { .. })
    }

    pub(super) fn has_worker(&self) -> bool {
        !matches!(self, Self::Gateway)
    }

    /// The part of the configuration that it reads.
    pub(super) fn scope(&self) -> Scope {
        match self {
            Self::Both => Scope::Everything,
            Self::Gateway => Scope::Gateway,
            Self::Worker { only } => {
                let names = only.iter().filter(|name| !name.is_empty());
                Scope::Worker { only: names.map(|name| ServerName::from_label(name)).collect() }
            }
        }
    }

    /// Its name in traces.
    pub(super) fn service_name(&self) -> &'static str {
        match self {
            Self::Both => "mcpq",
            Self::Gateway => "mcpq-gateway",
            Self::Worker { .. } => "mcpq-worker",
        }
    }

    /// Its name in metrics.
    pub(super) fn label(&self) -> &'static str {
        match self {
            Self::Both => "both",
            Self::Gateway => "gateway",
            Self::Worker { .. } => "worker",
        }
    }
}
