//! A cluster of real processes, and a client that sends each request to the next gateway.

mod client;
mod probe;

use std::path::Path;

pub(crate) use mcpq_loadtests::rig::{Node, Process, Proxy, Redis, Rig, Signal};
pub(crate) use serde_json::{Value, json};

pub(crate) use self::client::{Client, Reply, reason, text};
pub(crate) use self::probe::Probe;

pub(crate) const MCPQ: &str = env!("CARGO_BIN_EXE_mcpq");
pub(crate) const LATEST_HANDSHAKE: &str = "2025-11-25";

pub(crate) async fn wait_for<T>(what: &str, probe: impl AsyncFnMut() -> Option<T>) -> T {
    mcpq_loadtests::rig::wait_for(what, probe).await.unwrap()
}

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    wait_for(what, async || holds().await.then_some(())).await;
}

pub(crate) fn rig(config: &Value, redis_url: Option<String>) -> Rig {
    Rig::new(Path::new(MCPQ), config, redis_url).unwrap()
}

/// A configuration with one server, named `probe`, whose tools keep their names.
pub(crate) fn serving(server: Value) -> Value {
    json!({ "servers": { "probe": with(server, json!({ "prefix": "" })) } })
}

/// `base`, with the members of `more`.
pub(crate) fn with(mut base: Value, more: Value) -> Value {
    more.as_object().unwrap().iter().for_each(|(key, value)| base[key] = value.clone());
    base
}

pub(crate) struct World {
    pub(crate) gateways: Vec<Node>,
    pub(crate) workers: Vec<Node>,
    pub(crate) rig: Rig,
    redis: Option<Redis>,
}

impl World {
    /// Two gateways and some workers, on Redis.
    pub(crate) async fn cluster(config: Value, workers: usize) -> Self {
        let redis = Redis::start().await.unwrap();
        Self::on(rig(&config, Some(redis.url())), redis, workers).await
    }

    pub(crate) async fn on(rig: Rig, redis: Redis, workers: usize) -> Self {
        let gateways = vec![rig.start(&["gateway"]).await.unwrap(), rig.start(&["gateway"]).await.unwrap()];
        let mut world = Self { gateways, workers: Vec::new(), rig, redis: Some(redis) };
        for _ in 0..workers {
            world.add_worker().await;
        }
        world.await_servers(workers).await;
        world
    }

    /// `mcpq run`, in memory.
    pub(crate) async fn single(config: Value) -> Self {
        let world = Self::launch(rig(&config, None)).await;
        world.await_servers(1).await;
        world
    }

    /// `mcpq run`, whose servers may not be ready yet.
    pub(crate) async fn launch(rig: Rig) -> Self {
        Self { gateways: vec![rig.start(&["run"]).await.unwrap()], workers: Vec::new(), rig, redis: None }
    }

    pub(crate) async fn await_servers(&self, workers: usize) {
        let config: Value = serde_json::from_slice(&std::fs::read(self.rig.config_file()).unwrap()).unwrap();
        self.gateways[0]
            .await_servers(config["servers"].as_object().map_or(0, |it| it.len()), workers as u64)
            .await
            .unwrap();
    }

    pub(crate) async fn add_worker(&mut self) {
        self.workers.push(self.rig.start(&["worker"]).await.unwrap());
    }

    pub(crate) fn redis(&mut self) -> &mut Redis {
        self.redis.as_mut().unwrap()
    }

    /// A client with no session and no `Accept`.
    pub(crate) fn bare(&self) -> Client {
        self.at("/mcp")
    }

    pub(crate) fn at(&self, path: &str) -> Client {
        Client::new(self.gateways.iter().map(|gateway| format!("{}{path}", gateway.url)).collect())
    }

    pub(crate) async fn session(&self) -> Client {
        self.bare().initialize(LATEST_HANDSHAKE).await
    }

    pub(crate) fn stateless(&self) -> Client {
        self.bare().stateless()
    }

    /// A server's row of `mcpq status`.
    pub(crate) async fn server(&self, name: &str) -> Value {
        let status = self.gateways[0].status().await.unwrap();
        status["servers"]
            .as_array()
            .unwrap()
            .iter()
            .find(|server| server["name"] == name)
            .cloned()
            .unwrap_or_default()
    }

    /// Runs a command to its end, and gives its exit code, its output and its errors.
    pub(crate) async fn mcpq(&self, arguments: &[&str]) -> (i32, String, String) {
        finish(self.rig.command(arguments)).await
    }
}

pub(crate) async fn finish(command: std::process::Command) -> (i32, String, String) {
    let output = tokio::process::Command::from(command).kill_on_drop(true).output();
    let output = tokio::time::timeout(mcpq_loadtests::rig::PATIENCE, output).await.unwrap().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

/// Whether a process exists, as more than a zombie that init has yet to collect.
pub(crate) fn is_alive(pid: &Value) -> bool {
    let state = std::process::Command::new("ps")
        .args(["-o", "stat=", "-p", &pid.to_string()])
        .output()
        .unwrap()
        .stdout;
    state.trim_ascii().first().is_some_and(|state| *state != b'Z')
}
