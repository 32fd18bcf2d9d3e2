//! The probe server of blackbox/, and its ledger.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Process, Value, json, wait_for};

const PROGRAM: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../blackbox/servers/probe.mjs");

pub(crate) struct Probe {
    folder: TempDir,
    pub(crate) processes: Vec<Process>,
}

impl Probe {
    pub(crate) fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), processes: Vec::new() }
    }

    /// Of the handshake era, unless `flags` name another.
    fn arguments(&self, flags: &str) -> Vec<String> {
        let ledger = self.file("ledger").display().to_string();
        [PROGRAM, "--ledger", &ledger, "--era", "handshake"]
            .into_iter()
            .chain(flags.split_whitespace())
            .map(String::from)
            .collect()
    }

    /// The configuration of a child.
    pub(crate) fn stdio(&self, flags: &str) -> Value {
        json!({ "command": "node", "args": self.arguments(flags) })
    }

    /// Starts a server, and gives its configuration.
    pub(crate) async fn http(&mut self, flags: &str) -> Value {
        let mut process =
            Process::spawn(Command::new("node").args(self.arguments(&format!("--transport http {flags}"))))
                .unwrap();
        let url = format!("http://{}", process.line_after("http://").await.unwrap());
        self.processes.push(process);
        json!({ "url": url })
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The arguments of a `gate` call, which runs until it is [opened](Self::open).
    pub(crate) fn gate(&self, tag: &str) -> Value {
        json!({ "tag": tag, "file": self.file(tag) })
    }

    pub(crate) fn open(&self, tag: &str) {
        std::fs::write(self.file(tag), "").unwrap();
    }

    /// The ledger's entries of one kind. An empty `tag` takes any.
    pub(crate) fn entries(&self, event: &str, tag: &str) -> Vec<Value> {
        let ledger = std::fs::read_to_string(self.file("ledger")).unwrap_or_default();
        let entries = ledger.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        entries.filter(|entry| entry["event"] == event && (tag.is_empty() || entry["tag"] == tag)).collect()
    }

    pub(crate) fn starts(&self, tag: &str) -> usize {
        self.entries("start", tag).len()
    }

    /// Waits for the `count`th such entry.
    pub(crate) async fn saw(&self, count: usize, event: &str, tag: &str) -> Value {
        wait_for(&format!("{event} {tag} in the ledger"), async || {
            self.entries(event, tag).get(count - 1).cloned()
        })
        .await
    }
}
