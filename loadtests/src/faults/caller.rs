//! One caller of the fault run. It behaves as a good client does: it moves to another gateway when one
//! is gone, resumes a stream where it can, and never sends a call twice.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use mcpq_protocol::{Era, Message, Response};
use serde_json::Value;

use super::{CALL_TIMEOUT, Run};
use crate::client::{Client, describe};
use crate::rig::PATIENCE;

/// One call in this many is slow, and reports progress.
const SLOW_EVERY: u64 = 201;
const STEPS: u64 = 5;

pub(super) enum Seen {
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
    run: Arc<Run>,
    client: Client,
    gateway: usize,
    /// The gateway's, from before this caller connected to it.
    life: u64,
}

/// Three in four callers have a session.
pub(super) async fn drive(run: Arc<Run>, index: u64) -> Result<()> {
    let era = if index % 4 == 3 { Era::Stateless } else { Era::Handshake };
    let (mut gateway, deadline) = (index as usize, tokio::time::Instant::now() + PATIENCE);
    let (client, life) = loop {
        let life = run.lives.of(gateway);
        match Client::connect(&run.gateways[gateway % run.gateways.len()], era, "").await {
            Ok(client) => break (client, life),
            Err(cause) if tokio::time::Instant::now() > deadline => return Err(cause),
            Err(_) => gateway += 1,
        }
    };
    let mut caller = Caller { run: run.clone(), client, gateway, life };
    while !run.stop.load(Ordering::Relaxed) {
        tokio::time::timeout(PATIENCE, caller.dial()).await?;
        let number = run.next.fetch_add(1, Ordering::Relaxed);
        let seen = tokio::time::timeout(CALL_TIMEOUT + Duration::from_secs(5), caller.call(number)).await;
        run.seen.lock().push((number, seen.unwrap_or(Seen::Unanswered)));
    }
    caller.client.close().await;
    Ok(())
}

impl Caller {
    fn move_on(&mut self) {
        self.gateway += 1;
        self.life = self.run.lives.of(self.gateway);
        self.client.hang_up();
        self.client.url = self.run.gateways[self.gateway % self.run.gateways.len()].clone();
    }

    async fn dial(&mut self) {
        while self.client.dial().await.is_err() {
            self.move_on();
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn call(&mut self, number: u64) -> Seen {
        let is_slow = number.is_multiple_of(SLOW_EVERY);
        let pace = if is_slow { format!(r#","ms":500,"steps":{STEPS}"#) } else { String::new() };
        let arguments = format!(r#"{{"text":"call-{number}.","tag":{number}{pace}}}"#);
        let tool = if is_retry_safe(number) { "echo_safe" } else { "echo" };
        let mut progress = 0;
        let mut sent = self.client.start_call(number, tool, &arguments, is_slow).await.map(drop);
        loop {
            match async {
                sent?;
                self.read(number, &mut progress).await
            }
            .await
            {
                Ok(Seen::Result) if is_slow && progress != STEPS => return Seen::Misrouted,
                Ok(seen) => return seen,
                Err(_) => {}
            }
            let was_killed = self.run.lives.was_killed_since(self.gateway, self.life);
            self.move_on();
            let Some(last_event) = self.client.last_event.clone() else {
                return if was_killed { Seen::CutOff } else { Seen::Unanswered };
            };
            self.dial().await;
            self.run.resumed.fetch_add(1, Ordering::Relaxed);
            sent = match self.client.send("GET", &format!("last-event-id: {last_event}\r\n"), "").await {
                Ok(400..500) => return Seen::Unanswered,
                status => status.and_then(|status| if status == 200 { Ok(()) } else { bail!("not ready") }),
            };
        }
    }

    /// An error means that the connection broke.
    async fn read(&mut self, number: u64, progress: &mut u64) -> Result<Seen> {
        loop {
            let message = self.client.message().await?;
            ensure!(message.is_some(), "the stream ended early");
            match message {
                Some(Message::Notification(notification)) => {
                    let params: Value = notification.params.and_then(|it| it.read()).unwrap_or_default();
                    // A call that is run again begins again.
                    let in_order = params["progress"] == *progress + 1
                        || (params["progress"] == 1 && is_retry_safe(number));
                    if params["progressToken"] != number || !in_order {
                        return Ok(Seen::Misrouted);
                    }
                    *progress = params["progress"].as_u64().unwrap_or_default();
                }
                Some(Message::Response(response)) => {
                    let answered_again = matches!(self.client.message().await, Ok(Some(_)));
                    return Ok(if answered_again { Seen::Misrouted } else { judge(number, response) });
                }
                _ => return Ok(Seen::Misrouted),
            }
        }
    }
}

fn judge(number: u64, response: Response) -> Seen {
    match response.body {
        _ if response.id.and_then(|id| id.as_number()) != Some(number) => Seen::Misrouted,
        Ok(result) if result.as_str().contains(&format!(r#""call-{number}.""#)) => Seen::Result,
        Ok(_) => Seen::Misrouted,
        Err(error) => Seen::Error {
            reason: describe(&error),
            may_have_run: error.as_str().contains(r#""may_have_run":true"#),
        },
    }
}
