//! Spans, exported over OTLP as the standard `OTEL_*` variables say. With no endpoint they cost nothing.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use mcpq_protocol::method::{CALL_TOOL, GET_PROMPT, subject_key};
use mcpq_protocol::{Revision, TraceContext};
use opentelemetry::propagation::TextMapPropagator;
pub use opentelemetry::trace::SpanKind;
use opentelemetry::trace::{Span as _, Status, Tracer as _, TracerProvider as _};
use opentelemetry::{Context, KeyValue, Value};
use opentelemetry_otlp::{SpanExporter, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

use crate::otlp::RuntimeClient;

const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error("traces cannot be exported: {0}")]
pub struct TracingError(String);

/// Starts spans. The default one exports nothing.
#[derive(Clone, Default)]
pub struct Tracer(Option<Sdk>);

/// The parts of the OpenTelemetry SDK that exist only while export is on.
#[derive(Clone)]
struct Sdk {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

impl Tracer {
    /// Exports if an endpoint is set, or `OTEL_TRACES_EXPORTER` is `otlp`. Needs a runtime.
    pub fn from_environment(default_service: &'static str) -> Result<Self, TracingError> {
        if !is_export_wanted()? {
            return Ok(Self(None));
        }
        let exporter = exporter()?;
        let resource = resource(default_service);
        let provider =
            SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource).build();
        let tracer = provider.tracer("mcpq");
        Ok(Self(Some(Sdk { provider, tracer })))
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Starts a span that began `age` ago, and makes `context` point at it. With export off, `context`
    /// stays the caller's.
    pub fn span(
        &self,
        name: impl FnOnce() -> String,
        kind: SpanKind,
        age: Duration,
        context: &mut Option<TraceContext>,
    ) -> Span {
        let Some(Sdk { tracer, .. }) = &self.0 else { return Span(None) };
        let carrier: HashMap<String, String> = context
            .iter()
            .flat_map(TraceContext::entries)
            .map(|(key, value)| (key.into(), value.into()))
            .collect();
        let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
        let builder = tracer.span_builder(name()).with_kind(kind).with_start_time(SystemTime::now() - age);
        let span = builder.start_with_context(tracer, &parent);
        let own = span.span_context();
        context.get_or_insert_default().parent =
            format!("00-{}-{}-{:02x}", own.trace_id(), own.span_id(), own.trace_flags());
        Span(Some(Box::new(span)))
    }

    /// Sends the spans that are still waiting.
    pub async fn flush(self) {
        if let Some(Sdk { provider, .. }) = self.0 {
            let _ = tokio::task::spawn_blocking(move || provider.shutdown_with_timeout(FLUSH_TIMEOUT)).await;
        }
    }
}

fn is_export_wanted() -> Result<bool, TracingError> {
    let is_configured = match otel_variable("TRACES_EXPORTER").as_deref() {
        None => otlp_variable("ENDPOINT").is_some(),
        Some("otlp") => true,
        Some("none") => false,
        Some(_) => return Err(TracingError("OTEL_TRACES_EXPORTER must be otlp or none".into())),
    };
    let is_disabled = otel_variable("SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    Ok(is_configured && !is_disabled)
}

fn exporter() -> Result<SpanExporter, TracingError> {
    if otlp_variable("PROTOCOL").is_some_and(|protocol| protocol != "http/protobuf") {
        let message = "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf (port 4318 of a collector)";
        return Err(TracingError(message.into()));
    }
    let timeout = otlp_variable("TIMEOUT").and_then(|millis| millis.parse().ok()).map(Duration::from_millis);
    let client = RuntimeClient::new(timeout);
    let exporter = SpanExporter::builder().with_http().with_http_client(client).build();
    exporter.map_err(|_| TracingError("an OTEL_EXPORTER_OTLP_* variable is invalid".into()))
}

fn resource(default_service: &'static str) -> Resource {
    let has_service_name = otel_variable("SERVICE_NAME").is_some()
        || otel_variable("RESOURCE_ATTRIBUTES").is_some_and(|all| all.contains("service.name="));
    let version = KeyValue::new("service.version", env!("CARGO_PKG_VERSION"));
    let mut builder = Resource::builder().with_attribute(version);
    if !has_service_name {
        builder = builder.with_service_name(default_service);
    }
    builder.build()
}

/// `OTEL_{name}`, unless it is empty.
fn otel_variable(name: &str) -> Option<String> {
    std::env::var(format!("OTEL_{name}")).ok().filter(|value| !value.is_empty())
}

/// A setting of the exporter: the one for traces, or else the general one.
fn otlp_variable(name: &str) -> Option<String> {
    otel_variable(&format!("EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| otel_variable(&format!("EXPORTER_OTLP_{name}")))
}

/// Ends when it is dropped.
pub struct Span(Option<Box<opentelemetry_sdk::trace::Span>>);

impl Span {
    pub fn set<V: Into<Value>>(&mut self, key: &'static str, value: impl FnOnce() -> V) {
        if let Some(span) = &mut self.0 {
            span.set_attribute(KeyValue::new(key, value()));
        }
    }

    /// The attributes that the MCP semantic conventions give every request.
    pub fn describe_request(&mut self, method: &str, subject: Option<&str>, revision: Revision) {
        self.set("mcp.method.name", || method.to_owned());
        self.set("mcp.protocol.version", || revision.as_str());
        let key = match method {
            CALL_TOOL => {
                self.set("gen_ai.operation.name", || "execute_tool");
                "gen_ai.tool.name"
            }
            GET_PROMPT => "gen_ai.prompt.name",
            _ => "mcp.resource.uri",
        };
        if let Some(subject) = subject {
            self.set(key, || subject.to_owned());
        }
    }

    /// The conventional name of a request's span. A URI is left out: there are too many of them.
    pub fn name_of_request(method: &str, subject: Option<&str>) -> String {
        match subject {
            Some(name) if subject_key(method) == Some("name") => format!("{method} {name}"),
            _ => method.into(),
        }
    }

    /// Ends the span of a request, given its outcome's label and the code of its JSON-RPC error.
    pub fn end(mut self, outcome: &'static str, code: impl FnOnce() -> Option<i64>) {
        if let Some(span) = &mut self.0
            && outcome != "ok"
        {
            let code = code().map(|code| code.to_string());
            let error_type = code.clone().unwrap_or_else(|| outcome.into());
            span.set_attribute(KeyValue::new("error.type", error_type));
            if let Some(code) = code {
                span.set_attribute(KeyValue::new("rpc.response.status_code", code));
            }
            span.set_status(Status::error(outcome));
        }
    }
}
