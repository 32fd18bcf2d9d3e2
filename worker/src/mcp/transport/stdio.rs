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
use super::{Outgoing, Transport, too_large};
use crate::child::Child;
use crate::instance::{Broken, Recipe, Stage};
use crate::mcp::link::Link;

const WRITE_BACKLOG: usize = 256;
const LOG_LINE: usize = 4096;
/// How long to wait for the last words of a child that has exited, and for the exit of one that has gone quiet.
const LAST_WORDS: Duration = Duration::from_millis(200);

pub(in crate::mcp) struct Stdio {
    lines: mpsc::Sender<String>,
    unattached: Mutex<Option<(Child, mpsc::Receiver<String>)>>,
    task: Mutex<Option<JoinHandle<()>>>,
}

impl Stdio {
    pub(in crate::mcp) fn spawn(stdio: &mcpq_config::Stdio) -> Result<Self, Broken> {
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
    fn attach(&self, link: &Arc<Link>) {
        let Some((mut child, unwritten)) = self.unattached.lock().take() else { return };
        let process = &mut child.process;
        let (Some(stdin), Some(stdout), Some(stderr)) =
            (process.stdin.take(), process.stdout.take(), process.stderr.take())
        else {
            return;
        };
        let (over, recipe, link) = (link.over.clone(), link.recipe.clone(), Arc::downgrade(link));
        *self.task.lock() = Some(tokio::spawn(async move {
            let errors = tokio::spawn(log_errors(stderr, recipe.clone()));
            let mut read = std::pin::pin!(read(stdout, &link, &recipe));
            let ending = async {
                tokio::select! {
                    () = write(stdin, unwritten) => drop(tokio::time::timeout(LAST_WORDS, &mut read).await),
                    _ = child.process.wait() => drop(tokio::time::timeout(LAST_WORDS, &mut read).await),
                    () = &mut read => {}
                }
                tokio::time::timeout(LAST_WORDS, child.process.wait()).await.ok().and_then(Result::ok)
            };
            if let Some(status) = over.run_until_cancelled(ending).await {
                let mut cause = status.map_or("the child closed its standard streams".into(), |it| {
                    format!("the child ended ({it})")
                });
                if let Ok(Ok(Some(line))) = tokio::time::timeout(LAST_WORDS, errors).await {
                    cause = format!("{cause}; its last words: {line}");
                }
                link.upgrade().inspect(|link| link.fail(cause));
            }
            child.stop().await;
        }));
    }

    async fn send(&self, message: Outgoing<'_>, _: &Arc<Link>) -> Result<(), Broken> {
        self.lines.send(message.line).await.map_err(|_| Broken::new(Stage::Unsent, "the child has ended"))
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

async fn read(stdout: ChildStdout, link: &Weak<Link>, recipe: &Recipe) {
    let mut lines = Lines::new(stdout, recipe.max_result);
    while let (Some(line), Some(link)) = (lines.next().await, link.upgrade()) {
        match line {
            Line::Whole(line) if line.trim_ascii().is_empty() || link.receive(line, None) => {}
            // It may be a damaged result, which must not reach the log.
            Line::Whole(line) if memchr::memmem::find(line, b"\"jsonrpc\"").is_some() => {
                tracing::warn!(server = %recipe.server.name, bytes = line.len(), "skipped a malformed message on stdout");
            }
            Line::Whole(line) => {
                tracing::info!(server = %recipe.server.name, line = printable(line, recipe).as_str(), "stdout")
            }
            Line::TooLong { head, tail } => {
                tracing::warn!(server = %recipe.server.name, "skipped a line on stdout that is longer than max_result");
                sniff_id(head, tail).map(|number| link.resolve(number, too_large(&link)));
            }
        }
    }
}

/// Drains stderr, so that the child never blocks on it. Gives the last line.
async fn log_errors(stderr: ChildStderr, recipe: Arc<Recipe>) -> Option<String> {
    let (mut lines, mut last) = (Lines::new(stderr, 16 * LOG_LINE), None);
    while let Some(Line::Whole(line) | Line::TooLong { head: line, .. }) = lines.next().await {
        if !line.trim_ascii().is_empty() {
            tracing::info!(server = %recipe.server.name, line = last.insert(printable(line, &recipe)).as_str(), "stderr");
        }
    }
    last.map(|line| line.chars().take(200).collect())
}

/// A child's line, cut to length, without the values that it was given in its environment.
fn printable(line: &[u8], recipe: &Recipe) -> String {
    /// Shorter values are settings such as `1` or `debug`, and hiding them would garble the log.
    const SECRET_LENGTH: usize = 8;
    let mut text = String::from_utf8_lossy(line.trim_ascii()).into_owned();
    if let Source::Stdio(stdio) = &recipe.server.source {
        for value in
            stdio.env.values().map(|value| value.expose()).filter(|value| value.len() >= SECRET_LENGTH)
        {
            text = text.replace(value, "[secret]");
        }
    }
    text.truncate(text.floor_char_boundary(LOG_LINE));
    text
}
