//! The processes that a benchmark measures: mcpq on Redis, and the upstream behind it.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};
use url::Url;

use crate::rig::{Node, Process, Redis, Rig};

/// Starts this program's own `upstream` command, and gives its URL.
pub(super) async fn start_upstream(extra_tools: usize) -> Result<(Process, Url)> {
    serve(&["upstream", "--tools", &extra_tools.to_string()]).await
}

/// Starts this program, with these arguments.
pub(super) fn spawn_self(arguments: &[&str]) -> Result<Process> {
    Process::spawn(Command::new(std::env::current_exe()?).args(arguments))
}

/// The same for a command that serves, and gives its URL.
pub(super) async fn serve(arguments: &[&str]) -> Result<(Process, Url)> {
    let mut process = spawn_self(arguments)?;
    let url = process.line_after("MCP endpoint: ").await?.parse()?;
    Ok((process, url))
}

/// The configuration of one server, whose tools keep their names.
pub(super) fn one_server_config(url: &Url) -> Value {
    json!({ "servers": { "bench": { "url": url.as_str(), "prefix": "" } } })
}

/// One gateway, Redis, and some workers.
pub(super) struct Cluster {
    pub(super) gateway: Node,
    pub(super) workers: Vec<Node>,
    pub(super) redis: Redis,
    pub(super) rig: Rig,
}

impl Cluster {
    pub(super) async fn start(mcpq: &Path, config: &Value, workers: u64) -> Result<Self> {
        let redis = Redis::start().await?;
        let rig = Rig::new(mcpq, config, Some(redis.url()))?;
        Self::start_on(redis, rig, config, workers).await
    }

    pub(super) async fn start_on(redis: Redis, rig: Rig, config: &Value, workers: u64) -> Result<Self> {
        let mut cluster = Self { gateway: rig.start(&["gateway"]).await?, workers: Vec::new(), redis, rig };
        for _ in 0..workers {
            cluster.workers.push(cluster.rig.start(&["worker"]).await?);
        }
        let servers = config["servers"].as_object().map_or(0, |servers| servers.len());
        cluster.gateway.await_servers(servers, workers).await?;
        Ok(cluster)
    }

    pub(super) fn url(&self) -> Result<Url> {
        Ok(format!("{}/mcp", self.gateway.url).parse()?)
    }

    /// Redis comes first.
    pub(super) fn processes(&self) -> Vec<&Process> {
        let mut processes = vec![&self.redis.process, &self.gateway.process];
        processes.extend(self.workers.iter().map(|worker| &worker.process));
        processes
    }
}
