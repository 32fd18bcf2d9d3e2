//! A child process, with its output in a file.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tempfile::NamedTempFile;

use super::wait::wait_for;

pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let log = NamedTempFile::new()?;
        let output = || std::fs::File::options().append(true).open(log.path());
        let child = command.stdin(Stdio::null()).stdout(output()?).stderr(output()?).process_group(0).spawn();
        let child = child.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        Ok(Self { child, log })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap_or_default()).into_owned()
    }

    /// Waits for a line that holds `marker`, and gives the rest of it.
    pub async fn line_after(&mut self, marker: &str) -> Result<String> {
        let find = async || {
            let ended = self.has_ended();
            let found = rest_of_line(&self.output(), marker);
            (ended || found.is_some()).then_some(found)
        };
        match wait_for(marker, find).await {
            Ok(Some(rest)) => Ok(rest),
            _ => bail!("the process never printed {marker:?}:\n{}", self.output()),
        }
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    pub fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }

    pub async fn exit(&mut self) -> Result<ExitStatus> {
        wait_for("the process to exit", async || self.child.try_wait().ok().flatten()).await
    }

    /// The CPU time of it and its live descendants. Linux only.
    pub fn cpu(&self) -> Duration {
        process_tree(self.id()).into_iter().map(cpu_time).sum()
    }

    /// The same without its descendants.
    pub fn own_cpu(&self) -> Duration {
        cpu_time(self.id())
    }

    /// Its resident memory in bytes. Linux only.
    pub fn memory(&self) -> u64 {
        self.status_bytes("VmRSS:")
    }

    /// The most that [`memory`](Self::memory) has been.
    pub fn peak_memory(&self) -> u64 {
        self.status_bytes("VmHWM:")
    }

    fn status_bytes(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap_or_default();
        let kilobytes: Option<u64> = status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.trim_end_matches("kB").trim().parse().ok());
        1024 * kilobytes.unwrap_or(0)
    }
}

/// What follows the first `marker`, once its line is complete.
fn rest_of_line(output: &str, marker: &str) -> Option<String> {
    let (_, after) = output.split_once(marker)?;
    let (rest, _) = after.split_once('\n')?;
    Some(rest.to_owned())
}

/// Of its live threads, as the scheduler counts it. The ticks of `stat` would be too coarse for a short round.
fn cpu_time(id: u32) -> Duration {
    let of_thread = |thread: std::fs::DirEntry| {
        let figures = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        Some(Duration::from_nanos(figures.split(' ').next()?.parse().ok()?))
    };
    std::fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten().filter_map(of_thread).sum()
}

fn process_tree(id: u32) -> Vec<u32> {
    let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap_or_default();
    let children = children.split_whitespace().filter_map(|child| child.parse::<u32>().ok());
    children.flat_map(process_tree).chain([id]).collect()
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let output = self.output();
            let tail_start = output.floor_char_boundary(output.len().saturating_sub(4000));
            eprintln!("--- process {}\n{}", self.id(), &output[tail_start..]);
        }
        if !self.has_ended() {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
    }
}
