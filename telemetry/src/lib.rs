//! What operators see of a process: logs, metrics, traces and probes.

pub mod logs;
mod metrics;
mod otlp;
mod probes;
mod tls;
mod traces;

pub use metrics::Metrics;
pub use probes::probes;
pub use tls::tls_config;
pub use traces::{Span, SpanKind, Tracer, TracingError};

/// The instruments that one process shares between its roles.
#[derive(Clone, Default)]
pub struct Telemetry {
    pub metrics: Metrics,
    pub tracer: Tracer,
}
