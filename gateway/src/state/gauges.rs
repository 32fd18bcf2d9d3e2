//! The gauges that describe the whole cluster. They are read from the bus for each scrape.

use std::time::Duration;

use futures_util::future::join_all;
use mcpq_bus::{Bus, Member, ServerState};
use mcpq_protocol::ServerName;
use mcpq_telemetry::Metrics;
use prometheus::{GaugeVec, IntGauge, IntGaugeVec};

use super::catalog::Snapshot;

const READ_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct ClusterGauges {
    sessions: IntGauge,
    depth: IntGaugeVec,
    running: IntGaugeVec,
    oldest: GaugeVec,
    workers: IntGaugeVec,
    tools: IntGaugeVec,
}

impl ClusterGauges {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        let by = &["server"];
        Self {
            sessions: metrics.gauge("sessions", "Sessions in the whole cluster."),
            depth: metrics.gauges("queue_depth", "Calls waiting for a worker, in the whole cluster.", by),
            running: metrics.gauges("queue_running", "Calls that workers hold, in the whole cluster.", by),
            oldest: metrics.fractional_gauges(
                "queue_oldest_age_seconds",
                "How long the first call in the queue has waited.",
                by,
            ),
            workers: metrics.gauges(
                "workers_ready",
                "Workers that have the server ready, in the whole cluster.",
                by,
            ),
            tools: metrics.gauges("catalog_tools", "Tools that the server has in the catalog.", by),
        }
    }

    /// A value that cannot be read is left out, rather than left stale.
    pub(crate) async fn measure(&self, bus: &Bus, catalog: &Snapshot) {
        let depths =
            join_all(catalog.servers().map(|server| bus.depth(&server.name, server.terms().partitions)));
        let read = async { tokio::join!(depths, bus.members(), bus.count_sessions()) };
        let (depths, members, sessions) = match tokio::time::timeout(READ_TIMEOUT, read).await {
            Ok((depths, members, sessions)) => (depths, members.ok(), sessions.ok()),
            Err(_) => (Vec::new(), None, None),
        };
        for gauges in [&self.depth, &self.running, &self.workers, &self.tools] {
            gauges.reset();
        }
        self.oldest.reset();
        if let Some(count) = sessions {
            self.sessions.set(count as i64);
        }
        for (index, server) in catalog.servers().enumerate() {
            let label = &[server.name.as_str()];
            self.tools.with_label_values(label).set(server.tool_count() as i64);
            if let Some(Ok(depth)) = depths.get(index) {
                self.depth.with_label_values(label).set(depth.waiting as i64);
                self.running.with_label_values(label).set(depth.running as i64);
                self.oldest.with_label_values(label).set(depth.oldest.as_secs_f64());
            }
            if let Some(members) = &members {
                self.workers.with_label_values(label).set(workers_ready(members, &server.name) as i64);
            }
        }
    }
}

fn workers_ready(members: &[Member], server: &ServerName) -> usize {
    let statuses =
        members.iter().filter(|member| !member.draining).filter_map(|member| member.servers.get(server));
    statuses.filter(|status| status.state == ServerState::Ready).count()
}
