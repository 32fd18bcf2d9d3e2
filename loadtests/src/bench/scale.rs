//! How cost grows: with idle streams, result size, catalog size and workers, and beside a slow server.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use mcpq_protocol::Era;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::cluster::{Cluster, one_server_config, start_upstream};
use super::median::median;
use super::options::Options;
use crate::client::Client;
use crate::http::fetch;
use crate::load::{self, Plan};

#[derive(Serialize)]
pub struct Finding {
    pub scenario: &'static str,
    pub measured: String,
}

pub async fn run(options: &Options) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for scenario in
        ["idle streams", "idle servers", "result size", "tools", "servers", "workers", "slow neighbour"]
    {
        let measured = match scenario {
            _ if !options.selects(scenario) => continue,
            "idle streams" => idle_streams(options).await?,
            "idle servers" => idle_servers(options).await?,
            "result size" => result_size(options).await?,
            "tools" => catalog(options, [(1, 1_000), (1, 10_000)]).await?,
            "servers" => catalog(options, [(10, 10), (100, 10)]).await?,
            "workers" => workers(options).await?,
            _ => slow_neighbour(options).await?,
        };
        eprintln!("{scenario}: {measured}");
        findings.push(Finding { scenario, measured });
    }
    Ok(findings)
}

async fn idle_streams(options: &Options) -> Result<String> {
    const STREAMS: usize = 10_000;
    /// Two rounds of keep-alives.
    const IDLE_PERIOD: Duration = Duration::from_secs(30);
    let (_upstream, url) = start_upstream(0).await?;
    let cluster = Cluster::start(&options.mcpq, &one_server_config(&url), 1).await?;
    let url = cluster.url()?;
    let gateway = &cluster.gateway.process;
    load::run(&Plan::echo(url.clone(), Era::Handshake, options.duration / 6)).await?.verified()?;
    let memory = gateway.memory();
    let connections = cluster.redis.figure("connected_clients").await?;
    let open = async |_| {
        let mut client = Client::connect(&url, Era::Handshake, "").await?;
        ensure!(client.send("GET", "", "").await? == 200, "a stream was refused");
        Ok(client)
    };
    let mut streams = Vec::new();
    while streams.len() < STREAMS {
        streams.extend(try_join_all((0..50).map(open)).await?);
    }
    let cpu = gateway.cpu();
    tokio::time::sleep(IDLE_PERIOD).await;
    let cpu = (gateway.cpu() - cpu).as_secs_f64() / IDLE_PERIOD.as_secs_f64();
    let each = gateway.memory().saturating_sub(memory) as f64 / 1000. / STREAMS as f64;
    ensure!(cluster.gateway.metric("mcpq_streams").await? == STREAMS as f64, "some streams have closed");
    let after = cluster.redis.figure("connected_clients").await?;
    Ok(format!(
        "{STREAMS} streams: {each:.1} KB each, {:.1}% of a core, \
         {connections} Redis connections before and {after} after",
        cpu * 100.
    ))
}

async fn idle_servers(options: &Options) -> Result<String> {
    const SERVERS: usize = 50;
    /// Long enough to hold a round of each duty that comes up once a minute or more often.
    const IDLE_PERIOD: Duration = Duration::from_secs(60);
    let (_upstream, url) = start_upstream(0).await?;
    let entries: Value =
        (0..SERVERS).map(|index| (format!("s{index}"), json!({ "url": url.as_str() }))).collect();
    let cluster = Cluster::start(&options.mcpq, &json!({ "servers": entries }), 1).await?;
    tokio::time::sleep(options.duration).await;
    let before = cluster.redis.figure("total_commands_processed").await?;
    tokio::time::sleep(IDLE_PERIOD).await;
    let commands =
        (cluster.redis.figure("total_commands_processed").await? - before) / IDLE_PERIOD.as_secs_f64();
    // One is the connection that asks.
    let connections = cluster.redis.figure("connected_clients").await? - 1.;
    Ok(format!(
        "{SERVERS} servers, a worker and a gateway: {commands:.1} Redis commands/s, {connections} connections"
    ))
}

async fn result_size(options: &Options) -> Result<String> {
    let (_upstream, url) = start_upstream(0).await?;
    let mut costs = Vec::new();
    for bytes in [1_000_000, 10_000_000] {
        let cluster = Cluster::start(&options.mcpq, &one_server_config(&url), 1).await?;
        let idle: u64 = cluster.processes().iter().map(|process| process.memory()).sum();
        let arguments = format!(r#"{{"text":"call-{{n}}.","bytes":{bytes}}}"#);
        let plan = Plan {
            connections: 1,
            arguments,
            ..Plan::echo(cluster.url()?, Era::Stateless, options.duration)
        };
        let report = load::run(&plan).await?;
        let peak: u64 = cluster.processes().iter().map(|process| process.peak_memory()).sum();
        let median_ms = report.verified()?.percentile(50.) as f64 / 1000.;
        let peak_mb = (peak - idle) as f64 / 1e6;
        costs.push((median_ms, peak_mb));
    }
    Ok(format!(
        "1 to 10 MB: {}, peak memory {}, which is {:.1} bytes for each byte added",
        growth(costs[0].0, costs[1].0, "ms"),
        growth(costs[0].1, costs[1].1, "MB"),
        (costs[1].1 - costs[0].1) / 9.
    ))
}

/// Each size is a number of servers, and of tools in each.
async fn catalog(options: &Options, sizes: [(usize, usize); 2]) -> Result<String> {
    let mut costs = Vec::new();
    for (servers, tools) in sizes {
        let (_upstream, url) = start_upstream(tools - 2).await?;
        let entries: Value =
            (0..servers).map(|index| (format!("s{index}"), json!({ "url": url.as_str() }))).collect();
        let began = Instant::now();
        let cluster = Cluster::start(&options.mcpq, &json!({ "servers": entries }), 1).await?;
        let start_ms = began.elapsed().as_secs_f64() * 1000.;
        let list_ms = median_list_ms(&cluster, servers * tools).await?;
        let memory = cluster.processes().iter().map(|process| process.memory()).sum::<u64>() as f64 / 1e6;
        let plan =
            Plan { tool: "s0_echo".into(), ..Plan::echo(cluster.url()?, Era::Handshake, options.duration) };
        let report = load::run(&plan).await?.verified()?;
        costs.push([start_ms, list_ms, memory, report.calls_per_second]);
    }
    let [(few_servers, few_tools), (servers, tools)] = sizes;
    let of = |index: usize, unit| growth(costs[0][index], costs[1][index], unit);
    let figures =
        format!("start {}, list {}, memory {}, {}", of(0, "ms"), of(1, "ms"), of(2, "MB"), of(3, "calls/s"));
    Ok(format!("{few_servers} × {few_tools} to {servers} × {tools} tools: {figures}"))
}

/// How long `tools/list` takes, which must give `tools` tools.
async fn median_list_ms(cluster: &Cluster, tools: usize) -> Result<f64> {
    const REQUEST: &str = r#"{"jsonrpc":"2.0","id":1,"method":"tools/list"}"#;
    let mut times = Vec::new();
    for _ in 0..21 {
        let began = Instant::now();
        let (_, list) = fetch("POST", cluster.url()?.as_str(), "", REQUEST).await?;
        times.push(began.elapsed().as_secs_f64() * 1000.);
        ensure!(list.matches("inputSchema").count() == tools, "the list is not whole");
    }
    Ok(median(times))
}

async fn workers(options: &Options) -> Result<String> {
    let (_upstream, url) = start_upstream(0).await?;
    let mut config = one_server_config(&url);
    config["servers"]["bench"]["concurrency"] = json!(4);
    let mut rates = Vec::new();
    for workers in [1, 2, 4, 8] {
        let cluster = Cluster::start(&options.mcpq, &config, workers).await?;
        let plan = Plan {
            arguments: r#"{"text":"call-{n}.","ms":20}"#.into(),
            ..Plan::echo(cluster.url()?, Era::Stateless, options.duration)
        };
        rates.push((workers, load::run(&plan).await?.verified()?.calls_per_second));
    }
    let steps = rates.iter().map(|(workers, rate)| {
        format!("{workers}: {rate:.0} calls/s ({:.0}%)", 100. * rate / (rates[0].1 * *workers as f64))
    });
    Ok(format!(
        "a 20 ms tool with 4 slots a worker, against linear: {}",
        steps.collect::<Vec<_>>().join(", ")
    ))
}

async fn slow_neighbour(options: &Options) -> Result<String> {
    let (_upstream, url) = start_upstream(0).await?;
    let config = json!({
        "servers": {
            "fast": { "url": url.as_str() },
            "slow": { "url": url.as_str(), "concurrency": 32 },
        },
    });
    let cluster = Cluster::start(&options.mcpq, &config, 1).await?;
    let fast = Plan {
        tool: "fast_echo".into(),
        rate: Some(2000.),
        ..Plan::echo(cluster.url()?, Era::Stateless, options.duration)
    };
    let arguments = r#"{"text":"call-{n}.","ms":200}"#.into();
    let slow = Plan {
        tool: "slow_echo".into(),
        arguments,
        connections: 512,
        ..Plan::echo(cluster.url()?, Era::Stateless, options.duration * 3 / 2)
    };
    let p99 = async |delay| {
        tokio::time::sleep(delay).await;
        anyhow::Ok(load::run(&fast).await?.verified()?.percentile(99.) as f64)
    };
    let mut alone = Vec::new();
    let mut beside = Vec::new();
    for _ in 0..3 {
        alone.push(p99(Duration::ZERO).await?);
        let (p99, slow) = tokio::try_join!(p99(options.duration / 4), load::run(&slow))?;
        slow.verified()?;
        beside.push(p99);
    }
    Ok(format!(
        "p99 at 2,000 calls/s, alone and beside 512 callers of a server with 32 slots: {}",
        growth(median(alone), median(beside), "µs")
    ))
}

fn growth(before: f64, after: f64, unit: &str) -> String {
    let digits = usize::from(before < 100.);
    format!("{before:.digits$} to {after:.digits$} {unit} ({:.2}×)", after / before)
}
