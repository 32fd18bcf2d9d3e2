//! Counts what a call takes. Unlike times, these figures hardly move from run to run.
//!
//! The gateway and the worker run under Valgrind's callgrind, for a few calls and then for more. The difference leaves
//! out their start and their end.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use mcpq_protocol::Era;
use serde::Serialize;
use url::Url;

use super::cluster::{Cluster, one_server_config, start_upstream};
use crate::client::Client;
use crate::rig::{Node, Redis, Rig, Signal};

const FEW: u64 = 100;
const MORE: u64 = 2100;
/// What Rust's allocator calls in mimalloc.
const ALLOCATORS: [&str; 3] = ["mi_malloc_aligned", "mi_zalloc_aligned", "mi_realloc_aligned"];

/// For each lone call.
#[derive(Serialize)]
pub struct Counts {
    pub process: &'static str,
    pub era: Era,
    pub instructions: f64,
    pub allocations: f64,
    pub system_calls: f64,
}

pub async fn run(mcpq: &Path) -> Result<Vec<Counts>> {
    let (_upstream, url) = start_upstream(0).await?;
    let mut counts = Vec::new();
    for era in Era::BOTH {
        let (few, more) = (totals(mcpq, &url, era, FEW).await?, totals(mcpq, &url, era, MORE).await?);
        for (index, process) in ["gateway", "worker"].into_iter().enumerate() {
            let [instructions, allocations, system_calls] =
                [0, 1, 2].map(|kind| (more[index][kind] - few[index][kind]) / (MORE - FEW) as f64);
            counts.push(Counts { process, era, instructions, allocations, system_calls });
        }
    }
    Ok(counts)
}

pub fn table(counts: &[Counts]) -> String {
    let mut table = String::from(
        "| Process | Era | Instructions | Allocations | System calls |\n|---|---|---|---|---|\n",
    );
    for Counts { process, era, instructions, allocations, system_calls } in counts {
        let era = format!("{era:?}").to_lowercase();
        table +=
            &format!("| {process} | {era} | {instructions:.0} | {allocations:.0} | {system_calls:.1} |\n");
    }
    table
}

/// Of the gateway and of the worker, over their whole lives.
async fn totals(mcpq: &Path, upstream: &Url, era: Era, calls: u64) -> Result<[[f64; 3]; 2]> {
    let (redis, config) = (Redis::start().await?, one_server_config(upstream));
    let mut rig = Rig::new(mcpq, &config, Some(redis.url()))?;
    rig.launcher = ["valgrind", "--tool=callgrind", "--collect-systime=yes"].map(String::from).into();
    let mut cluster = Cluster::start_on(redis, rig, &config, 1).await?;
    let mut client = Client::connect(&cluster.url()?, era, "").await?;
    for number in 1..=calls {
        let result = client.call(number, "echo", &format!(r#"{{"text":"call-{number}."}}"#)).await?;
        ensure!(result.as_str().contains(&format!("call-{number}.")), "a result lacks the expected text");
    }
    client.close().await;
    let folder = cluster.rig.folder.path();
    Ok([end(&mut cluster.gateway, folder).await?, end(&mut cluster.workers[0], folder).await?])
}

async fn end(node: &mut Node, folder: &Path) -> Result<[f64; 3]> {
    node.process.signal(Signal::TERM);
    node.process.exit().await?;
    read_profile(&std::fs::read_to_string(folder.join(format!("callgrind.out.{}", node.process.id())))?)
}

/// The instructions, allocations and system calls in a callgrind profile.
fn read_profile(profile: &str) -> Result<[f64; 3]> {
    let allocations = calls_of(profile, |name| ALLOCATORS.contains(&name))?;
    ensure!(allocations > 0., "the binary has no symbols for its allocator");
    // Reading the clock is a system call only under Valgrind.
    let clock_reads = calls_of(profile, |name| name.starts_with("clock_gettime"))?;
    let totals = profile
        .lines()
        .find_map(|line| line.strip_prefix("totals: "))
        .context("the profile has no totals")?;
    let mut totals = totals.split(' ').map(str::parse::<f64>);
    let mut next = || anyhow::Ok(totals.next().context("the profile lacks a total")??);
    Ok([next()?, allocations, next()? - clock_reads])
}

fn calls_of(profile: &str, is_wanted: impl Fn(&str) -> bool) -> Result<f64> {
    // A function is named where it first occurs, as `(7) name`, and is `(7)` from then on.
    let (mut wanted, mut is_callee_wanted, mut calls) = (HashSet::new(), false, 0.);
    for (key, value) in profile.lines().filter_map(|line| line.split_once('=')) {
        let (first, rest) = value.split_once(' ').unwrap_or((value, ""));
        if matches!(key, "fn" | "cfn") && is_wanted(rest) {
            wanted.insert(first);
        }
        match key {
            "cfn" => is_callee_wanted = wanted.contains(first),
            "calls" if is_callee_wanted => calls += first.parse::<f64>()?,
            _ => {}
        }
    }
    Ok(calls)
}
