//! A child process that speaks one message to a line.

use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use mcpq_config::Source;
use parking_lot::Mutex;
use tokio::io::{AsyncWriteExt, BufWriter};
use tokio::process::{ChildStderr, ChildStdin, ChildStdout};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::lines::{Line, Lines, sniff_id};
use crate::outbound::{Child, ErrorKind, SourceError};
use crate::sources::mcp::channel::{Outgoing, RpcChannel, Transport};
use crate::sources::mcp::profile::ServerProfile;

const WRITE_BACKLOG: usize = 256;
const LOG_LINE: usize = 4096;
/// How long to wait for the last words of a child that has exited, and for the exit of one that has gone quiet.
const EXIT_GRACE: Duration = Duration::from_millis(200);

pub(crate) struct Stdio {
    lines: mpsc::Sender<String>,
    unattached: Mutex<Option<(Child, mpsc::Receiver<String>)>>,
    task: Mutex<Option<JoinHandle<()>>>,
}

impl Stdio {
    pub(crate) fn spawn(stdio: &mcpq_config::Stdio) -> Result<Self, SourceError> {
        let (lines, unwritten) = mpsc::channel(WRITE_BACKLOG);
        Ok(Self {
            lines,
            unattached: Mutex::new(Some((Child::spawn(stdio)?, unwritten))),
            task: Mutex::default(),
        })
    }
}

#[async_trait]
impl Transport for Stdio {
    fn attach(&self, channel: &Arc<RpcChannel>) {
        let Some((mut child, unwritten)) = self.unattached.lock().take() else { return };
        let process = &mut child.process;
        let (Some(stdin), Some(stdout), Some(stderr)) =
            (process.stdin.take(), process.stdout.take(), process.stderr.take())
        else {
            return;
        };
        let (over, profile, channel) =
            (channel.closed.clone(), channel.profile.clone(), Arc::downgrade(channel));
        *self.task.lock() = Some(tokio::spawn(async move {
            let errors = tokio::spawn(log_errors(stderr, profile.clone()));
            let mut read = std::pin::pin!(read(stdout, &channel, &profile));
            let ending = async {
                tokio::select! {
                    () = write(stdin, unwritten) => drop(tokio::time::timeout(EXIT_GRACE, &mut read).await),
                    _ = child.process.wait() => drop(tokio::time::timeout(EXIT_GRACE, &mut read).await),
                    () = &mut read => {}
                }
                tokio::time::timeout(EXIT_GRACE, child.process.wait()).await.ok().and_then(Result::ok)
            };
            if let Some(status) = over.run_until_cancelled(ending).await {
                let mut cause = status.map_or("the child closed its standard streams".into(), |it| {
                    format!("the child ended ({it})")
                });
                if let Ok(Ok(Some(line))) = tokio::time::timeout(EXIT_GRACE, errors).await {
                    cause = format!("{cause}; its last words: {line}");
                }
                channel.upgrade().inspect(|channel| channel.fail(cause));
            }
            child.stop().await;
        }));
    }

    async fn send(&self, message: Outgoing<'_>, _: &Arc<RpcChannel>) -> Result<(), SourceError> {
        self.lines
            .send(message.line)
            .await
            .map_err(|_| SourceError::new(ErrorKind::Unsent, "the child has ended"))
    }

    async fn close(&self) {
        let task = self.task.lock().take();
        if let Some(task) = task {
            let _ = task.await;
        }
    }
}

/// Writes all that is ready before it flushes, so a busy child gets many lines in one write.
async fn write(stdin: ChildStdin, mut lines: mpsc::Receiver<String>) {
    let mut stdin = BufWriter::with_capacity(64 << 10, stdin);
    while let Some(line) = lines.recv().await {
        let written = async {
            stdin.write_all(line.as_bytes()).await?;
            stdin.write_all(b"\n").await?;
            if lines.is_empty() { stdin.flush().await } else { Ok(()) }
        };
        if written.await.is_err() {
            return;
        }
    }
}

async fn read(stdout: ChildStdout, channel: &Weak<RpcChannel>, profile: &ServerProfile) {
    let mut lines = Lines::new(stdout, profile.max_result);
    while let (Some(line), Some(channel)) = (lines.next().await, channel.upgrade()) {
        match line {
            Line::Whole(line) if line.trim_ascii().is_empty() || channel.receive(line, None) => {}
            // It may be a damaged result, which must not reach the log.
            Line::Whole(line) if memchr::memmem::find(line, b"\"jsonrpc\"").is_some() => {
                tracing::warn!(server = %profile.server.name, bytes = line.len(), "skipped a malformed message on stdout");
            }
            Line::Whole(line) => {
                tracing::info!(server = %profile.server.name, line = printable(line, profile).as_str(), "stdout")
            }
            Line::TooLong { head, tail } => {
                tracing::warn!(server = %profile.server.name, "skipped a line on stdout that is longer than max_result");
                if let Some(number) = sniff_id(head, tail) {
                    channel.resolve_as_too_large(number);
                }
            }
        }
    }
}

/// Drains stderr, so that the child never blocks on it. Gives the last line.
async fn log_errors(stderr: ChildStderr, profile: Arc<ServerProfile>) -> Option<String> {
    let (mut lines, mut last) = (Lines::new(stderr, 16 * LOG_LINE), None);
    while let Some(Line::Whole(line) | Line::TooLong { head: line, .. }) = lines.next().await {
        if !line.trim_ascii().is_empty() {
            tracing::info!(server = %profile.server.name, line = last.insert(printable(line, &profile)).as_str(), "stderr");
        }
    }
    last.map(|line| line.chars().take(200).collect())
}

/// A child's line, cut to length, without the values that it was given in its environment.
fn printable(line: &[u8], profile: &ServerProfile) -> String {
    /// Shorter values are settings such as `1` or `debug`, and hiding them would garble the log.
    const SECRET_LENGTH: usize = 8;
    let mut text = String::from_utf8_lossy(line.trim_ascii()).into_owned();
    if let Source::Stdio(stdio) = &profile.server.source {
        for value in
            stdio.env.values().map(|value| value.expose()).filter(|value| value.len() >= SECRET_LENGTH)
        {
            text = text.replace(value, "[secret]");
        }
    }
    text.truncate(text.floor_char_boundary(LOG_LINE));
    text
}
