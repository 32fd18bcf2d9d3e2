//! The Prometheus registry. Each role defines its own metrics, and keeps their handles.

use prometheus::core::Collector;
use prometheus::{
    GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder,
};

/// In seconds, from a call that never leaves memory to one that runs for minutes.
const DURATION_BUCKETS: &[f64] =
    &[0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 5., 10., 30., 60., 300.];

/// A process's metrics. Names are given without the `mcpq_` that they all begin with.
///
/// # Panics
/// Each method panics on a name that is invalid or taken.
#[derive(Clone, Default)]
pub struct Metrics(Registry);

impl Metrics {
    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.register(IntCounterVec::new(options(name, help), labels))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
        self.register(IntGaugeVec::new(options(name, help), labels))
    }

    pub fn gauge(&self, name: &str, help: &str) -> prometheus::IntGauge {
        self.register(prometheus::IntGauge::with_opts(options(name, help)))
    }

    pub fn fractional_gauges(&self, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
        self.register(GaugeVec::new(options(name, help), labels))
    }

    pub fn durations(&self, name: &str, help: &str, labels: &[&str]) -> HistogramVec {
        let options = HistogramOpts::from(options(name, help)).buckets(DURATION_BUCKETS.into());
        self.register(HistogramVec::new(options, labels))
    }

    /// The text exposition format.
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.0.gather()).expect("gathered families are not empty")
    }

    fn register<C: Collector + Clone + 'static>(&self, collector: prometheus::Result<C>) -> C {
        let collector = collector.expect("the metric's name and labels are valid");
        self.0.register(Box::new(collector.clone())).expect("each metric is defined once");
        collector
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("mcpq")
}
