//! What operators see of a process: logs, metrics, traces and probes.

pub mod logs;
mod metrics;
mod otlp;
mod probes;
mod traces;

pub use mcpq_http_client::tls_config;
pub use metrics::Metrics;
pub use probes::probes;
pub use traces::{Span, SpanKind, Tracer, TracingError};

/// The instruments that one process shares between its roles.
#[derive(Clone, Default)]
pub struct Telemetry {
    pub metrics: Metrics,
    pub tracer: Tracer,
}
