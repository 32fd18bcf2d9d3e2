//! One caller of the fault run. It behaves as a good client does: it moves to another gateway when one
//! is gone, resumes a stream where it can, and otherwise sends the call again under its idempotency key.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use mcpq_protocol::{Era, Message, Response};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::{Instant, sleep, timeout};
use url::Url;

use super::work::{PROGRESS_STEPS, Work};
use crate::client::{Client, describe};
use crate::rig::PATIENCE;

pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(40);
/// For a call that a gateway took just before it died, the time may start again on another.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(100);

/// What the callers share.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) gateways: Vec<Url>,
    /// Goes up before each failover, and again after it.
    pub(super) failovers: Arc<AtomicU64>,
    pub(super) next_call: AtomicU64,
    pub(super) results: AtomicU64,
    pub(super) resumed: AtomicU64,
    pub(super) sent_again: AtomicU64,
    pub(super) stop: AtomicBool,
    pub(super) seen: Mutex<Vec<Seen>>,
}

pub(super) struct Seen {
    pub(super) number: u64,
    pub(super) is_flood: bool,
    pub(super) observed: Observed,
}

/// How a call ended, as its caller saw it.
pub(super) enum Observed {
    Result,
    Error { reason: String, may_have_run: bool },
    Unanswered,
    Misrouted,
}

struct Caller {
    shared: Arc<Shared>,
    client: Client,
    gateway: usize,
}

/// How far a call's progress has come.
struct Progress {
    steps: u64,
    /// Whether some may be missing: the call was joined, or Redis lost its last writes.
    may_have_gaps: bool,
    failovers: u64,
}

/// Every other pair of callers has a session. `key` is an API key.
pub(super) async fn drive(shared: Arc<Shared>, index: usize, key: String, is_flood: bool) -> Result<()> {
    let era = if index % 4 < 2 { Era::Handshake } else { Era::Stateless };
    let mut gateway = index;
    let (deadline, header) = (Instant::now() + PATIENCE, format!("x-api-key: {key}\r\n"));
    let client = loop {
        match Client::connect(&shared.gateways[gateway % shared.gateways.len()], era, &header).await {
            Ok(client) => break client.with_keys(),
            Err(cause) if Instant::now() > deadline => return Err(cause),
            Err(_) => gateway += 1,
        }
        sleep(PAUSE).await;
    };
    let mut caller = Caller { shared: shared.clone(), client, gateway };

    while !shared.stop.load(Ordering::Relaxed) {
        let number = shared.next_call.fetch_add(1, Ordering::Relaxed);
        let observed =
            timeout(ANSWER_TIMEOUT, caller.call(Work::new(number))).await.unwrap_or(Observed::Unanswered);
        match observed {
            Observed::Result => _ = shared.results.fetch_add(1, Ordering::Relaxed),
            Observed::Error { .. } => sleep(5 * PAUSE).await,
            Observed::Unanswered => eprintln!("call {number} got no answer"),
            Observed::Misrouted => eprintln!("call {number} got a wrong answer, or wrong progress"),
        }
        shared.seen.lock().push(Seen { number, is_flood, observed });
    }
    caller.client.close().await;
    Ok(())
}

impl Caller {
    async fn call(&mut self, work: Work) -> Observed {
        let failovers = self.shared.failovers.load(Ordering::SeqCst);
        let mut progress = Progress { steps: 0, may_have_gaps: false, failovers };
        let mut attempt = self.send(work, &mut progress).await;
        let mut is_repeat = false;
        loop {
            match attempt {
                // That is true of the repeat, which has not got as far as the key.
                Ok(Observed::Error { may_have_run: false, reason }) if is_repeat && reason != "timeout" => {}
                Ok(observed) => return observed,
                Err(_) => self.switch_gateway(),
            }
            is_repeat = true;
            sleep(PAUSE).await;
            attempt = match self.client.last_event.take() {
                Some(last_event) => self.resume(work, last_event, &mut progress).await,
                None => {
                    self.shared.sent_again.fetch_add(1, Ordering::Relaxed);
                    progress = Progress { steps: 0, may_have_gaps: true, ..progress };
                    self.send(work, &mut progress).await
                }
            };
        }
    }

    fn switch_gateway(&mut self) {
        self.gateway += 1;
        self.client.hang_up();
        self.client.url = self.shared.gateways[self.gateway % self.shared.gateways.len()].clone();
    }

    async fn send(&mut self, work: Work, progress: &mut Progress) -> Result<Observed> {
        self.client.start_call(work.number, work.tool(), &work.arguments(), work.has_progress).await?;
        self.read(work, progress).await
    }

    async fn resume(&mut self, work: Work, last_event: String, progress: &mut Progress) -> Result<Observed> {
        self.shared.resumed.fetch_add(1, Ordering::Relaxed);
        let status = self.client.send("GET", &format!("last-event-id: {last_event}\r\n"), "").await;
        // A failover can lose the stream's record. The call is then sent again.
        if !matches!(status, Ok(400..500)) {
            self.client.last_event = Some(last_event);
        }
        ensure!(status? == 200, "the stream was not resumed");
        self.read(work, progress).await
    }

    /// An error means that the connection broke.
    async fn read(&mut self, work: Work, progress: &mut Progress) -> Result<Observed> {
        loop {
            let Some(message) = self.client.message().await? else { bail!("the stream ended early") };
            let failovers = self.shared.failovers.load(Ordering::SeqCst);
            progress.may_have_gaps |= failovers != progress.failovers || !failovers.is_multiple_of(2);
            match message {
                Message::Notification(notification) => {
                    let params: Value =
                        notification.params.and_then(|params| params.read()).unwrap_or_default();
                    let step = params["progress"].as_u64().unwrap_or_default();
                    if params["progressToken"] != work.number || !progress.advance(step, work) {
                        return Ok(Observed::Misrouted);
                    }
                }
                Message::Response(response) => {
                    let answered_again = matches!(self.client.message().await, Ok(Some(_)));
                    self.client.last_event = None;
                    let lacks_progress =
                        response.body.is_ok() && work.has_progress && !progress.is_complete();
                    return Ok(if answered_again || lacks_progress {
                        Observed::Misrouted
                    } else {
                        classify(work, response)
                    });
                }
                Message::Request(_) => return Ok(Observed::Misrouted),
            }
        }
    }
}

impl Progress {
    /// Says whether the step is in order. A call that is run again begins again.
    fn advance(&mut self, step: u64, work: Work) -> bool {
        let before = std::mem::replace(&mut self.steps, step);
        if self.may_have_gaps {
            step > before || work.is_retry_safe()
        } else {
            step == before + 1 || (step == 1 && work.is_retry_safe())
        }
    }

    fn is_complete(&self) -> bool {
        self.steps == PROGRESS_STEPS || self.may_have_gaps
    }
}

fn classify(work: Work, response: Response) -> Observed {
    if response.id.and_then(|id| id.as_number()) != Some(work.number) {
        return Observed::Misrouted;
    }
    match response.body {
        Ok(result) if result.as_str().contains(&work.text()) && result.as_str().len() > work.result_bytes => {
            Observed::Result
        }
        Ok(_) => Observed::Misrouted,
        Err(error) => Observed::Error {
            reason: describe(&error),
            may_have_run: error.as_str().contains(r#""may_have_run":true"#),
        },
    }
}
