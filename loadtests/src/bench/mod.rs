//! Benchmarks. Absolute figures drift, so each compares things that were measured in the same run.

pub mod compare;
pub mod scale;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use url::Url;

use crate::rig::{Node, Process, Redis, Rig};

#[derive(Clone, clap::Args)]
pub struct Options {
    /// The binary to measure
    #[arg(long, default_value = "target/release/mcpq")]
    pub mcpq: PathBuf,
    /// How long each measurement lasts
    #[arg(long, default_value = "3s", value_parser = humantime::parse_duration)]
    pub duration: Duration,
    /// Run only the rows or scenarios whose name holds this
    #[arg(long, default_value = "")]
    pub only: String,
}

/// Starts this program's own `upstream` command, and gives its URL.
async fn upstream(extra_tools: usize) -> Result<(Process, Url)> {
    let mut process = Process::spawn(Command::new(std::env::current_exe()?).args([
        "upstream",
        "--tools",
        &extra_tools.to_string(),
    ]))?;
    let url = process.line_after("MCP endpoint: ").await?.parse()?;
    Ok((process, url))
}

/// The configuration of one server, whose tools keep their names.
fn one_server(url: &Url) -> Value {
    json!({ "servers": { "bench": { "url": url.as_str(), "prefix": "" } } })
}

/// One gateway, Redis, and some workers.
struct Cluster {
    gateway: Node,
    workers: Vec<Node>,
    redis: Redis,
    rig: Rig,
}

impl Cluster {
    async fn start(mcpq: &Path, config: &Value, workers: u64) -> Result<Self> {
        let redis = Redis::start().await?;
        let rig = Rig::new(mcpq, config, Some(redis.url()))?;
        let mut cluster = Self { gateway: rig.start(&["gateway"]).await?, workers: Vec::new(), redis, rig };
        for _ in 0..workers {
            cluster.workers.push(cluster.rig.start(&["worker"]).await?);
        }
        cluster
            .gateway
            .await_servers(config["servers"].as_object().map_or(0, |it| it.len()), workers)
            .await?;
        Ok(cluster)
    }

    fn url(&self) -> Result<Url> {
        Ok(format!("{}/mcp", self.gateway.url).parse()?)
    }

    /// Redis comes first.
    fn processes(&self) -> Vec<&Process> {
        [&self.redis.process, &self.gateway.process]
            .into_iter()
            .chain(self.workers.iter().map(|it| &it.process))
            .collect()
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or_default()
}
