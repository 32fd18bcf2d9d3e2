//! Applies a changed configuration, on SIGHUP or when its files change.
//!
//! Files are polled through their paths. That sees an edit, an editor's rename and a ConfigMap's
//! symlink swap alike, on any file system.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mcpq_config::{Config, Scope};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::Node;
use crate::error::Error;
use crate::setup;

const POLL: Duration = Duration::from_millis(500);

type Stamp = Option<(u64, u64, SystemTime)>;

pub(super) struct Watcher {
    files: Vec<PathBuf>,
    scope: Scope,
    hangup: Signal,
    /// The files as they were just before they were first read.
    first: Vec<Stamp>,
}

fn stamps(files: &[PathBuf]) -> Vec<Stamp> {
    let stamp =
        |file: &PathBuf| file.metadata().ok().and_then(|it| Some((it.ino(), it.len(), it.modified().ok()?)));
    files.iter().map(stamp).collect()
}

impl Watcher {
    pub(super) fn new(files: Vec<PathBuf>, scope: Scope) -> Result<Self, Error> {
        Ok(Self {
            hangup: signal(SignalKind::hangup()).map_err(Error::failed)?,
            first: stamps(&files),
            files,
            scope,
        })
    }

    pub(super) async fn run(mut self, node: Arc<Node>) {
        let metrics = &node.telemetry.metrics;
        let reloads = metrics.counters(
            "config_reloads_total",
            "Times that the configuration was read again.",
            &["result"],
        );
        let [applied, refused] = ["applied", "refused"].map(|result| reloads.with_label_values(&[result]));
        let valid =
            metrics.gauge("config_valid", "0 while the files are faulty, and older settings are in force.");
        valid.set(1);

        let look = |files: &[PathBuf]| [stamps(files), stamps(&node.config.lock().includes)];
        let mut read = look(&self.files);
        read[0] = std::mem::take(&mut self.first);
        let mut seen = read.clone();
        while !node.stopping.is_cancelled() {
            let asked = tokio::time::timeout(POLL, self.hangup.recv()).await.is_ok();
            let before = std::mem::replace(&mut seen, look(&self.files));
            // A file that is still being written is left until it has stood still for one round.
            if !(asked || seen != read && seen == before) || node.stopping.is_cancelled() {
                continue;
            }
            read = seen.clone();
            let faults = match setup::load(&self.files, &self.scope) {
                Ok(config) if node.needs_auth && !config.auth.is_on() => vec![super::NEEDS_AUTH.into()],
                Ok(config) => {
                    node.apply(config);
                    Vec::new()
                }
                Err(faults) => faults.0.iter().map(ToString::to_string).collect(),
            };
            faults.iter().for_each(|fault| tracing::error!("{fault}"));
            let problem = faults.first().map(|fault| format!("configuration not reloaded: {fault}"));
            if problem.is_some() {
                tracing::error!("the configuration is faulty, so the previous settings stay in force");
            }
            if problem.is_some() { &refused } else { &applied }.inc();
            valid.set(problem.is_none().into());
            node.gateway.iter().for_each(|gateway| gateway.report(problem.clone()));
            node.worker.iter().for_each(|worker| worker.report(problem.clone()));
        }
    }
}

impl Node {
    fn apply(&self, config: Config) {
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut current = self.config.lock();
        if config.redis != current.redis || config.gateway.session_idle != current.gateway.session_idle {
            tracing::warn!("changes to `redis` and `gateway.session_idle` take effect at the next start");
        }
        self.gateway.iter().for_each(|gateway| gateway.reconfigure(&config));
        self.worker.iter().for_each(|worker| worker.reconfigure(&config));
        self.audit.iter().for_each(|audit| audit.reconfigure(&config.audit));
        *current = config;
        tracing::info!("the configuration was reloaded");
    }
}
