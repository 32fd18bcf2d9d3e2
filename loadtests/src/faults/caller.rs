//! One caller of the fault run. It behaves as a good client does: it moves to another gateway when one
//! is gone, resumes a stream where it can, and never sends a call twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use mcpq_protocol::{Era, Message, Response};
use parking_lot::Mutex;
use serde_json::Value;
use url::Url;

use super::cluster::Generations;
use crate::client::{Client, describe};
use crate::rig::PATIENCE;

pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(40);
/// One call in this many is slow, and reports progress.
const SLOW_EVERY: u64 = 201;
const PROGRESS_STEPS: u64 = 5;

/// What the callers share.
pub(super) struct Shared {
    pub(super) gateways: Vec<Url>,
    pub(super) generations: Arc<Generations>,
    pub(super) next_call: AtomicU64,
    pub(super) resumed: AtomicU64,
    pub(super) stop: AtomicBool,
    pub(super) observed: Mutex<Vec<(u64, Observed)>>,
}

/// How a call ended, as its caller saw it.
pub(super) enum Observed {
    Result,
    Error { reason: String, may_have_run: bool },
    CutOff,
    Unanswered,
    Misrouted,
}

pub(super) fn is_retry_safe(number: u64) -> bool {
    number.is_multiple_of(2)
}

struct Caller {
    shared: Arc<Shared>,
    client: Client,
    gateway: usize,
    /// The gateway's, from before this caller connected to it.
    generation: u64,
}

/// Three in four callers have a session.
pub(super) async fn drive(shared: Arc<Shared>, index: u64) -> Result<()> {
    let era = if index % 4 == 3 { Era::Stateless } else { Era::Handshake };
    let mut gateway = index as usize;
    let deadline = tokio::time::Instant::now() + PATIENCE;
    let (client, generation) = loop {
        let generation = shared.generations.of(gateway);
        match Client::connect(&shared.gateways[gateway % shared.gateways.len()], era, "").await {
            Ok(client) => break (client, generation),
            Err(cause) if tokio::time::Instant::now() > deadline => return Err(cause),
            Err(_) => gateway += 1,
        }
    };
    let mut caller = Caller { shared: shared.clone(), client, gateway, generation };
    while !shared.stop.load(Ordering::Relaxed) {
        tokio::time::timeout(PATIENCE, caller.dial()).await?;
        let number = shared.next_call.fetch_add(1, Ordering::Relaxed);
        let observed = tokio::time::timeout(CALL_TIMEOUT + Duration::from_secs(5), caller.call(number)).await;
        shared.observed.lock().push((number, observed.unwrap_or(Observed::Unanswered)));
    }
    caller.client.close().await;
    Ok(())
}

impl Caller {
    fn switch_gateway(&mut self) {
        self.gateway += 1;
        self.generation = self.shared.generations.of(self.gateway);
        self.client.hang_up();
        self.client.url = self.shared.gateways[self.gateway % self.shared.gateways.len()].clone();
    }

    async fn dial(&mut self) {
        while self.client.dial().await.is_err() {
            self.switch_gateway();
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn call(&mut self, number: u64) -> Observed {
        let is_slow = number.is_multiple_of(SLOW_EVERY);
        let pace = if is_slow { format!(r#","ms":500,"steps":{PROGRESS_STEPS}"#) } else { String::new() };
        let arguments = format!(r#"{{"text":"call-{number}.","tag":{number}{pace}}}"#);
        let tool = if is_retry_safe(number) { "echo_safe" } else { "echo" };
        let mut progress = 0;
        let mut sent = self.client.start_call(number, tool, &arguments, is_slow).await.map(drop);
        loop {
            let received = match sent {
                Ok(()) => self.read(number, &mut progress).await,
                Err(cause) => Err(cause),
            };
            match received {
                Ok(Observed::Result) if is_slow && progress != PROGRESS_STEPS => return Observed::Misrouted,
                Ok(observed) => return observed,
                Err(_) => {}
            }
            let was_killed = self.shared.generations.was_killed_since(self.gateway, self.generation);
            self.switch_gateway();
            let Some(last_event) = self.client.last_event.clone() else {
                return if was_killed { Observed::CutOff } else { Observed::Unanswered };
            };
            self.dial().await;
            self.shared.resumed.fetch_add(1, Ordering::Relaxed);
            sent = match self.client.send("GET", &format!("last-event-id: {last_event}\r\n"), "").await {
                Ok(400..500) => return Observed::Unanswered,
                Ok(200) => Ok(()),
                Ok(_) => Err(anyhow!("not ready")),
                Err(cause) => Err(cause),
            };
        }
    }

    /// An error means that the connection broke.
    async fn read(&mut self, number: u64, progress: &mut u64) -> Result<Observed> {
        loop {
            let Some(message) = self.client.message().await? else { bail!("the stream ended early") };
            match message {
                Message::Notification(notification) => {
                    let params: Value =
                        notification.params.and_then(|params| params.read()).unwrap_or_default();
                    // A call that is run again begins again.
                    let in_order = params["progress"] == *progress + 1
                        || (params["progress"] == 1 && is_retry_safe(number));
                    if params["progressToken"] != number || !in_order {
                        return Ok(Observed::Misrouted);
                    }
                    *progress = params["progress"].as_u64().unwrap_or_default();
                }
                Message::Response(response) => {
                    let answered_again = matches!(self.client.message().await, Ok(Some(_)));
                    return Ok(if answered_again { Observed::Misrouted } else { classify(number, response) });
                }
                Message::Request(_) => return Ok(Observed::Misrouted),
            }
        }
    }
}

fn classify(number: u64, response: Response) -> Observed {
    if response.id.and_then(|id| id.as_number()) != Some(number) {
        return Observed::Misrouted;
    }
    match response.body {
        Ok(result) if result.as_str().contains(&format!(r#""call-{number}.""#)) => Observed::Result,
        Ok(_) => Observed::Misrouted,
        Err(error) => Observed::Error {
            reason: describe(&error),
            may_have_run: error.as_str().contains(r#""may_have_run":true"#),
        },
    }
}
