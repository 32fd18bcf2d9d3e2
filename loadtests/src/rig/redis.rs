//! A `redis-server` of one's own.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::port::free_port;
use super::process::Process;
use super::wait::wait_for;

pub struct Redis {
    pub process: Process,
    pub port: u16,
}

impl Redis {
    pub async fn start() -> Result<Self> {
        Self::start_on(free_port()).await
    }

    pub async fn start_on(port: u16) -> Result<Self> {
        Self::start_with(port, &std::env::temp_dir(), &[]).await
    }

    /// With further arguments. It reads and writes its snapshots in `folder`.
    pub async fn start_with(port: u16, folder: &Path, arguments: &[&str]) -> Result<Self> {
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()])
            .args(arguments)
            .current_dir(folder);
        let mut process =
            Process::spawn(&mut command).context("Redis is needed: scripts/setup installs it")?;
        process.line_after("Ready to accept connections").await?;
        Ok(Self { process, port })
    }

    /// Starts a replica of it, and waits until that is online.
    pub async fn start_replica(&self, folder: &Path) -> Result<Self> {
        self.command("CONFIG SET repl-diskless-sync-delay 0").await?;
        let replica =
            Self::start_with(free_port(), folder, &["--replicaof", "127.0.0.1", &self.port.to_string()])
                .await?;
        let is_online =
            async || self.command("INFO replication").await.ok().filter(|info| info.contains("state=online"));
        wait_for("the replica", is_online).await?;
        Ok(replica)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command whose words are separated by spaces, and gives its reply.
    pub async fn command(&self, words: &str) -> Result<String> {
        let mut command = tokio::process::Command::new("redis-cli");
        let output = command.args(["-p", &self.port.to_string()]).args(words.split(' ')).output().await?;
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }

    /// A number from `INFO`.
    pub async fn figure(&self, name: &str) -> Result<f64> {
        let info = self.command("INFO").await?;
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.trim().parse().ok())
            .context("INFO lacks it")
    }
}
