//! A Redis master, its replica, and a sentinel that watches them.

use std::process::Command;

use anyhow::Result;
use rustix::process::Signal;
use tempfile::TempDir;

use super::port::free_port;
use super::process::Process;
use super::redis::Redis;
use super::wait::wait_for;

const NAME: &str = "mcpq";

pub struct Sentinel {
    pub master: Redis,
    replica: Redis,
    sentinel: Redis,
    max_memory: String,
    folder: TempDir,
}

impl Sentinel {
    pub async fn start(max_memory: u64) -> Result<Self> {
        let (folder, max_memory) = (TempDir::new()?, max_memory.to_string());
        let master = start_server(free_port(), &folder, &max_memory, None).await?;
        let replica = start_server(free_port(), &folder, &max_memory, Some(master.port)).await?;

        let (port, file) = (free_port(), folder.path().join("sentinel.conf"));
        let settings = [
            format!("bind 127.0.0.1\nport {port}"),
            format!("sentinel monitor {NAME} 127.0.0.1 {} 1", master.port),
            format!("sentinel down-after-milliseconds {NAME} 2000"),
            format!("sentinel failover-timeout {NAME} 5000\n"),
        ];
        std::fs::write(&file, settings.join("\n"))?;
        let mut process = Process::spawn(Command::new("redis-server").arg(&file).arg("--sentinel"))?;
        process.line_after("+monitor").await?;

        let started = Self { master, replica, sentinel: Redis { process, port }, max_memory, folder };
        started.await_replica().await?;
        Ok(started)
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://127.0.0.1:{}/{NAME}", self.sentinel.port)
    }

    /// Kills the master. Once the replica has taken its place, starts an empty one as the new replica.
    pub async fn kill_master(&mut self) -> Result<()> {
        self.master.process.signal(Signal::KILL);
        self.master.process.exit().await?;
        self.await_promotion().await?;
        self.replica =
            start_server(self.replica.port, &self.folder, &self.max_memory, Some(self.master.port)).await?;
        self.await_replica().await
    }

    /// Has the replica promoted while the master runs on, until the sentinel demotes it.
    pub async fn fail_over(&mut self) -> Result<()> {
        let order = async || {
            (self.sentinel.command(&format!("SENTINEL FAILOVER {NAME}")).await.ok()? == "OK").then_some(())
        };
        wait_for("the sentinel to begin a failover", order).await?;
        self.await_promotion().await?;
        self.await_replica().await
    }

    async fn await_promotion(&mut self) -> Result<()> {
        let promoted = async || {
            let master =
                self.sentinel.command(&format!("SENTINEL GET-MASTER-ADDR-BY-NAME {NAME}")).await.ok()?;
            master.ends_with(&self.replica.port.to_string()).then_some(())
        };
        wait_for("the replica to be promoted", promoted).await?;
        std::mem::swap(&mut self.master, &mut self.replica);
        Ok(())
    }

    async fn await_replica(&self) -> Result<()> {
        let is_ready = async || {
            let is_online = self.master.command("INFO replication").await.ok()?.contains("state=online");
            let known = self.sentinel.command(&format!("SENTINEL REPLICAS {NAME}")).await.ok()?;
            (is_online && known.contains("flags\nslave\n") && known.contains("master-link-status\nok"))
                .then_some(())
        };
        wait_for("the replica to be in step", is_ready).await
    }
}

async fn start_server(port: u16, folder: &TempDir, max_memory: &str, master: Option<u16>) -> Result<Redis> {
    // A name that no earlier server has left a snapshot under.
    let snapshot = format!("{}.rdb", fastrand::u64(..));
    let mut arguments =
        vec!["--maxmemory", max_memory, "--dbfilename", &snapshot, "--repl-diskless-sync-delay", "0"];
    let master = master.map(|port| port.to_string());
    arguments.extend(master.iter().flat_map(|port| ["--replicaof", "127.0.0.1", port]));
    Redis::start_with(port, folder.path(), &arguments).await
}
