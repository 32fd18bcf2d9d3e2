//! Gateways and workers that share a configuration file and a Redis.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use tempfile::TempDir;

use super::process::Process;
use super::wait::wait_for;
use crate::http::fetch;

pub struct Rig {
    binary: PathBuf,
    pub folder: TempDir,
    pub redis_url: Option<String>,
    /// For the nodes that are started from now on.
    pub env: Vec<(String, String)>,
    /// A program to start them under, with its arguments.
    pub launcher: Vec<String>,
}

pub struct Node {
    pub process: Process,
    pub admin: String,
    /// Such as `http://127.0.0.1:8080`. Empty for a worker.
    pub url: String,
}

impl Rig {
    pub fn new(binary: &Path, config: &Value, redis_url: Option<String>) -> Result<Self> {
        let rig = Self {
            binary: std::path::absolute(binary)?,
            folder: TempDir::new()?,
            redis_url,
            env: Vec::new(),
            launcher: Vec::new(),
        };
        rig.configure(config)?;
        Ok(rig)
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("mcpq.yaml")
    }

    pub fn configure(&self, config: &Value) -> Result<()> {
        Ok(std::fs::write(self.config_file(), serde_json::to_string_pretty(config)?)?)
    }

    /// `mcpq` with these arguments, in the rig's folder and on its Redis.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.launcher.first().map_or(self.binary.as_path(), Path::new));
        if let [_, options @ ..] = &self.launcher[..] {
            command.args(options).arg(&self.binary);
        }
        command.args(arguments).current_dir(self.folder.path());
        command
            .env("MCPQ_LISTEN", "127.0.0.1:0")
            .env("MCPQ_ADMIN_LISTEN", "127.0.0.1:0")
            .env_remove("MCPQ_CONFIG");
        command.env("MCPQ_REDIS", self.redis_url.as_deref().unwrap_or_default()).envs(self.env.clone());
        command
    }

    /// Starts a node, which may not be ready yet.
    pub async fn launch(&self, arguments: &[&str]) -> Result<Node> {
        let mut process = Process::spawn(&mut self.command(arguments))?;
        let admin = process.line_after("Admin: ").await?;
        let endpoint = if arguments.first() == Some(&"worker") {
            String::new()
        } else {
            process.line_after("MCP endpoint: ").await?
        };
        Ok(Node { process, admin, url: endpoint.trim_end_matches("/mcp").into() })
    }

    pub async fn start(&self, arguments: &[&str]) -> Result<Node> {
        let node = self.launch(arguments).await?;
        node.await_readiness(true).await?;
        Ok(node)
    }
}

impl Node {
    pub async fn await_readiness(&self, ready: bool) -> Result<()> {
        let url = format!("{}/readyz", self.admin);
        let wanted = if ready { 200 } else { 503 };
        wait_for("a change of readiness", async || {
            let (status, _) = fetch("GET", &url, "", "").await.ok()?;
            (status == wanted).then_some(())
        })
        .await
    }

    pub async fn status(&self) -> Result<Value> {
        let (_, body) = fetch("GET", &format!("{}/api/status", self.admin), "", "").await?;
        Ok(serde_json::from_str(&body)?)
    }

    /// Waits until `servers` servers are in the catalog, and ready on `workers` workers each.
    pub async fn await_servers(&self, servers: usize, workers: u64) -> Result<()> {
        let is_up =
            |server: &&Value| server["workers_ready"].as_u64() >= Some(workers) && server["tools"] != 0;
        let up = async || {
            let status = self.status().await.ok()?;
            let ready = status["servers"].as_array()?.iter().filter(is_up).count();
            (ready >= servers).then_some(())
        };
        wait_for("the servers to be ready", up).await
    }

    /// The sum of the samples whose lines begin with `series`.
    pub async fn metric(&self, series: &str) -> Result<f64> {
        let (_, text) = fetch("GET", &format!("{}/metrics", self.admin), "", "").await?;
        let samples = text.lines().filter(|line| line.starts_with(series));
        let values = samples.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        Ok(values.sum())
    }
}
