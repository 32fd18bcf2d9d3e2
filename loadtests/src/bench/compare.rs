//! The side-by-side table: nothing, nginx, mcpq and its peers between the same client and upstream.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use mcpq_protocol::Era;
use serde::Serialize;
use serde_json::json;
use url::Url;

use super::cluster::{Cluster, one_server_config, start_upstream};
use super::median::median;
use super::options::Options;
use crate::client::Client;
use crate::load::{self, Plan};
use crate::rig::{Process, Rig, free_port, wait_for};

const BASELINE: &str = "nginx";
const API_KEY: &str = "a-key-for-the-benchmark";

#[derive(Clone, Serialize)]
pub struct Row {
    pub name: String,
    pub era: Era,
    pub calls_per_second: f64,
    /// Of every process in the middle.
    pub cpu_us: f64,
    pub redis_cpu_us: Option<f64>,
    /// The median, on one connection.
    pub lone_call_us: f64,
}

/// Something in the middle, running.
struct Subject<'a> {
    name: &'a str,
    url: Url,
    processes: Vec<&'a Process>,
    has_redis: bool,
    eras: &'a [Era],
}

/// Each subject is measured `rounds` times, in turn with the others, and the medians are kept.
/// A peer is `name=command`, where `{port}`, `{url}` and `{stdio}` stand for its port and the upstream.
pub async fn run(options: &Options, rounds: usize, peers: &[String]) -> Result<Vec<Row>> {
    let (_upstream, direct) = start_upstream(0).await?;
    let config = one_server_config(&direct);
    let rig = Rig::new(&options.mcpq, &config, None)?;
    let (nginx, nginx_url) = start_nginx(&rig, &direct).await?;
    let memory = rig.start(&["run"]).await?;
    memory.await_servers(1, 1).await?;
    let cluster = Cluster::start(&options.mcpq, &config, 1).await?;
    let mut guarded = config.clone();
    guarded["rate_limits"] = json!([{ "per": "principal", "rate": "10000000/s" }]);
    guarded["auth"] = json!({ "keys": [{ "name": "bench", "key": API_KEY }] });
    let guarded = Cluster::start(&options.mcpq, &guarded, 1).await?;
    let mut started = Vec::new();
    for peer in peers {
        let (name, command) = peer.split_once('=').context("a peer is name=command")?;
        let running = start_peer(command, &direct).await.with_context(|| format!("the peer {name}"))?;
        started.push((name, running));
    }

    let subject =
        |name, url, processes, has_redis| Subject { name, url, processes, has_redis, eras: &Era::BOTH };
    let mut subjects = vec![
        subject("nothing", direct.clone(), vec![], false),
        subject(BASELINE, nginx_url, vec![&nginx], false),
        subject("mcpq in memory", format!("{}/mcp", memory.url).parse()?, vec![&memory.process], false),
        subject("mcpq on Redis", cluster.url()?, cluster.processes(), true),
        subject("mcpq on Redis, key and limit", guarded.url()?, guarded.processes(), true),
    ];
    subjects.extend(started.iter().map(|(name, (process, url))| Subject {
        eras: &[Era::Handshake],
        ..subject(name, url.clone(), vec![process], false)
    }));
    subjects.retain(|subject| subject.name == BASELINE || subject.name.contains(&options.only));

    let mut pairs = Vec::new();
    for era in Era::BOTH {
        for subject in &subjects {
            if subject.eras.contains(&era) {
                pairs.push((subject, era));
            }
        }
    }
    let mut samples = vec![Vec::new(); pairs.len()];
    for round in 1..=rounds {
        for ((subject, era), samples) in pairs.iter().zip(&mut samples) {
            let row = measure(subject, *era, options.duration)
                .await
                .with_context(|| format!("measuring {}", subject.name))?;
            eprintln!("round {round}: {}, {era:?}: {:.0} calls/s", row.name, row.calls_per_second);
            samples.push(row);
        }
    }
    Ok(samples.iter().filter_map(|rows| medians(rows)).collect())
}

async fn measure(subject: &Subject<'_>, era: Era, duration: Duration) -> Result<Row> {
    let plan = Plan {
        headers: format!("x-api-key: {API_KEY}\r\n"),
        ..Plan::echo(subject.url.clone(), era, duration)
    };
    load::run(&Plan { duration: duration / 6, ..plan.clone() }).await?.verified()?;
    let cpu = || subject.processes.iter().map(|process| process.cpu()).collect::<Vec<_>>();
    let before = cpu();
    let busy = load::run(&plan).await?.verified()?;
    let per_call: Vec<f64> = cpu()
        .into_iter()
        .zip(before)
        .map(|(after, before)| after.saturating_sub(before).as_secs_f64() * 1e6 / busy.calls as f64)
        .collect();
    let lone = load::run(&Plan { connections: 1, duration: duration / 3, ..plan }).await?.verified()?;
    Ok(Row {
        name: subject.name.into(),
        era,
        calls_per_second: busy.calls_per_second,
        cpu_us: per_call.iter().fold(0., |sum, it| sum + it),
        redis_cpu_us: per_call.first().copied().filter(|_| subject.has_redis),
        lone_call_us: lone.percentile(50.) as f64,
    })
}

fn medians(rows: &[Row]) -> Option<Row> {
    let first = rows.first()?;
    let median_of = |figure: fn(&Row) -> f64| median(rows.iter().map(figure).collect());
    Some(Row {
        calls_per_second: median_of(|row| row.calls_per_second),
        cpu_us: median_of(|row| row.cpu_us),
        redis_cpu_us: first.redis_cpu_us.map(|_| median_of(|row| row.redis_cpu_us.unwrap_or_default())),
        lone_call_us: median_of(|row| row.lone_call_us),
        ..first.clone()
    })
}

/// The rows as Markdown, with each figure's ratio to nginx in the same era.
pub fn table(rows: &[Row]) -> String {
    let mut table = String::from(concat!(
        "| In the middle | Era | Calls/s | CPU per call | Of that, Redis | Lone call |\n",
        "|---|---|---|---|---|---|\n",
    ));
    for row in rows {
        let base = rows.iter().find(|base| base.name == BASELINE && base.era == row.era).unwrap_or(row);
        let micros = |value: f64, base: f64| {
            if value > 0. { format!("{value:.1} µs ({:.2}×)", value / base) } else { String::new() }
        };
        table += &format!(
            "| {} | {} | {:.0} ({:.2}×) | {} | {} | {} |\n",
            row.name,
            format!("{:?}", row.era).to_lowercase(),
            row.calls_per_second,
            row.calls_per_second / base.calls_per_second,
            micros(row.cpu_us, base.cpu_us),
            micros(row.redis_cpu_us.unwrap_or_default(), base.cpu_us),
            micros(row.lone_call_us, base.lone_call_us),
        );
    }
    table
}

async fn start_nginx(rig: &Rig, upstream: &Url) -> Result<(Process, Url)> {
    let port = free_port();
    let folder = rig.folder.path();
    let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind}; "))
        .concat();
    let config = format!(
        "daemon off; worker_processes auto; pid nginx.pid; events {{ worker_connections 4096; }}
         http {{
           access_log off; keepalive_requests 100000000; {temporary}
           upstream mcp {{ server {}; keepalive 256; keepalive_requests 100000000; }}
           server {{
             listen 127.0.0.1:{port};
             location / {{ proxy_pass http://mcp; proxy_http_version 1.1; proxy_set_header Connection ''; }}
           }}
         }}",
        upstream.authority()
    );
    std::fs::write(folder.join("nginx.conf"), config)?;
    start_proxy(Command::new("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder), port)
        .await
}

async fn start_peer(command: &str, upstream: &Url) -> Result<(Process, Url)> {
    let port = free_port();
    let stdio = format!("{} upstream --stdio", std::env::current_exe()?.display());
    let command = command
        .replace("{port}", &port.to_string())
        .replace("{url}", upstream.as_str())
        .replace("{stdio}", &stdio);
    start_proxy(Command::new("sh").args(["-c", &command]), port).await
}

async fn start_proxy(command: &mut Command, port: u16) -> Result<(Process, Url)> {
    let process = Process::spawn(command)?;
    let url: Url = format!("http://127.0.0.1:{port}/mcp").parse()?;
    let client = wait_for("it to serve", async || Client::connect(&url, Era::Handshake, "").await.ok()).await;
    client.with_context(|| process.output())?.close().await;
    Ok((process, url))
}
