//! Puts load on an MCP URL, and verifies every reply.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::{join_all, try_join_all};
use hdrhistogram::Histogram;
use mcpq_protocol::Era;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;
use url::Url;

use crate::client::Client;

/// Stands for the call's number, in the arguments and in what the result must hold.
pub const NUMBER: &str = "{n}";
/// How long the calls that are out at the end get to come back.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Plan {
    pub url: Url,
    pub era: Era,
    pub tool: String,
    pub arguments: String,
    /// Text that every result must hold.
    pub expect: String,
    /// Whole header lines.
    pub headers: String,
    /// Whether calls have idempotency keys, and so can be sent again.
    pub keys: bool,
    pub connections: usize,
    /// Calls a second. `None` sends each call when the last has come back.
    pub rate: Option<f64>,
    pub duration: Duration,
    /// Whether to report each second on standard error.
    pub live: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub calls: u64,
    pub seconds: f64,
    pub calls_per_second: f64,
    /// The calls that failed or gave a wrong result, by cause.
    pub failures: BTreeMap<String, u64>,
    /// By percentile.
    pub latency_us: Vec<(f64, u64)>,
}

impl Plan {
    /// 64 connections call `echo` in a closed loop.
    pub fn echo(url: Url, era: Era, duration: Duration) -> Self {
        Self {
            url,
            era,
            tool: "echo".into(),
            arguments: r#"{"text":"call-{n}."}"#.into(),
            expect: "call-{n}.".into(),
            headers: String::new(),
            keys: false,
            connections: 64,
            rate: None,
            duration,
            live: false,
        }
    }
}

impl Report {
    pub fn percentile(&self, wanted: f64) -> u64 {
        self.latency_us.iter().find(|(percentile, _)| *percentile >= wanted).map_or(0, |(_, micros)| *micros)
    }

    pub fn verified(self) -> Result<Self> {
        ensure!(
            self.failures.is_empty() && self.calls > 0,
            "{} calls succeeded, and these failed: {:?}",
            self.calls,
            self.failures
        );
        Ok(self)
    }
}

struct Run {
    plan: Plan,
    began: Instant,
    first_number: u64,
    next: AtomicU64,
    tally: Mutex<Tally>,
}

#[derive(Clone)]
struct Tally {
    /// Of the calls that succeeded, in microseconds.
    latencies: Histogram<u64>,
    /// By cause.
    failures: BTreeMap<String, u64>,
}

pub async fn run(plan: &Plan) -> Result<Report> {
    let mut callers = Callers::connect(plan).await?;
    let report = callers.run(plan).await;
    callers.close().await;
    report
}

/// Connections, with their sessions, that can be used for one run after another.
pub struct Callers {
    clients: Vec<Client>,
    /// How many numbers the calls of earlier runs have taken.
    numbers_used: u64,
}

impl Callers {
    pub async fn connect(plan: &Plan) -> Result<Self> {
        let connect = async |_| {
            let client = Client::connect(&plan.url, plan.era, &plan.headers).await?;
            anyhow::Ok(if plan.keys { client.with_keys() } else { client })
        };
        let clients = try_join_all((0..plan.connections).map(connect));
        Ok(Self { clients: tokio::time::timeout(Duration::from_secs(120), clients).await??, numbers_used: 0 })
    }

    pub async fn close(self) {
        join_all(self.clients.into_iter().map(Client::close)).await;
    }

    pub async fn run(&mut self, plan: &Plan) -> Result<Report> {
        let tally = Mutex::new(Tally { latencies: Histogram::new(3)?, failures: BTreeMap::new() });
        let run = Arc::new(Run {
            plan: plan.clone(),
            began: Instant::now(),
            first_number: self.numbers_used + 1,
            next: AtomicU64::new(0),
            tally,
        });
        let tasks =
            try_join_all(self.clients.drain(..).map(|client| tokio::spawn(run.clone().drive(client))));
        self.clients = tokio::select! {
            clients = tasks => clients?,
            clients = run.show_progress(), if plan.live => clients,
        };
        let seconds = run.began.elapsed().as_secs_f64();
        self.numbers_used += run.next.load(Ordering::Relaxed);

        let Tally { latencies, mut failures } = run.tally.lock().clone();
        let due = plan.rate.map_or(0, |rate| (rate * plan.duration.as_secs_f64()) as u64);
        let sent = latencies.len() + failures.values().sum::<u64>();
        if due > sent {
            failures.insert("never sent".into(), due - sent);
        }
        let latency_us = [50., 75., 90., 99., 99.9, 100.]
            .map(|percentile| (percentile, latencies.value_at_percentile(percentile)));
        Ok(Report {
            calls: latencies.len(),
            seconds,
            calls_per_second: latencies.len() as f64 / seconds,
            failures,
            latency_us: latency_us.into(),
        })
    }
}

impl Run {
    async fn drive(self: Arc<Self>, mut client: Client) -> Client {
        let end = self.began + self.plan.duration;
        if tokio::time::timeout_at(end + DRAIN_TIMEOUT, self.call_until(&mut client, end)).await.is_err() {
            self.fail("no answer by the end of the run".into());
        }
        client
    }

    async fn call_until(&self, client: &mut Client, end: Instant) {
        loop {
            let number = self.next.fetch_add(1, Ordering::Relaxed);
            // At a fixed rate a call is timed from when it was due, so a stall counts against every
            // call that it held up.
            let due = match self.plan.rate {
                Some(rate) => self.began + Duration::from_secs_f64(number as f64 / rate),
                None => Instant::now(),
            };
            if due >= end {
                return;
            }
            let began = if Instant::now() < due {
                tokio::time::sleep_until(due).await;
                // The timer's own lateness is not the server's.
                Instant::now()
            } else {
                due
            };
            match self.call(client, self.first_number + number).await {
                Ok(()) => self.tally.lock().latencies += began.elapsed().as_micros() as u64,
                Err(cause) => {
                    self.fail(cause.to_string());
                    // A refused connection comes back at once, and would make this a busy loop.
                    let pause_ms = if self.plan.rate.is_some() { 0 } else { 5 };
                    tokio::time::sleep(Duration::from_millis(pause_ms)).await;
                }
            }
        }
    }

    async fn call(&self, client: &mut Client, number: u64) -> Result<()> {
        let plan = &self.plan;
        let digits = number.to_string();
        let result = client.call(number, &plan.tool, &plan.arguments.replace(NUMBER, &digits)).await?;
        ensure!(!result.as_str().contains(r#""isError":true"#), "the tool reported an error");
        ensure!(
            result.as_str().contains(&plan.expect.replace(NUMBER, &digits)),
            "a result lacks the expected text"
        );
        Ok(())
    }

    fn fail(&self, cause: String) {
        *self.tally.lock().failures.entry(cause).or_default() += 1;
    }

    async fn show_progress(&self) -> Vec<Client> {
        let mut before = 0;
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let tally = self.tally.lock();
            let calls = tally.latencies.len();
            let failed: u64 = tally.failures.values().sum();
            let p99 = tally.latencies.value_at_percentile(99.);
            eprintln!(
                "{:>4} s {:>8} calls/s   p99 {p99} µs   {failed} failed",
                self.began.elapsed().as_secs(),
                calls - before
            );
            before = calls;
        }
    }
}
