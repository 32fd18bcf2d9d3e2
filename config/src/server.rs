//! An entry of the `servers` section.

use std::time::Duration;

use mcpq_protocol::{Era, ServerName};

use crate::read::{Field, Section};
use crate::{Patterns, Source};

/// Keys that editors keep beside a server, which mean nothing to a gateway.
pub(crate) const EDITORS_KEYS: &[&str] = &[
    "autoApprove",
    "alwaysAllow",
    "description",
    "name",
    "icon",
    "dev",
    "gallery",
    "version",
    "trust",
    "source",
];
/// These add up.
pub(crate) const EXCLUDE_KEYS: [&str; 3] = ["exclude", "excludeTools", "disabledTools"];

#[derive(Clone, Debug, PartialEq)]
pub struct Server {
    pub name: ServerName,
    pub source: Source,
    /// Goes before the names of tools and prompts at `/mcp`.
    pub prefix: String,
    pub include: Option<Patterns>,
    pub exclude: Patterns,
    /// From acceptance to answer, time in the queue included.
    pub timeout: Duration,
    /// Generous, because a cold `npx` downloads the server first.
    pub startup_timeout: Duration,
    /// Calls at once, on each worker.
    pub concurrency: usize,
    /// Calls waiting, across the cluster.
    pub max_queue: usize,
    /// Queues to spread the calls over, each on a shard of its own.
    pub partitions: u16,
    /// `None` goes by the tools' annotations.
    pub retry_safe: Option<Patterns>,
    /// Further tries after a broken connection, where that is safe.
    pub retries: u32,
    pub breaker: Breaker,
    /// The only era to speak. `None` speaks each that the server does.
    pub era: Option<Era>,
    pub isolation: Isolation,
    /// How many children or upstream sessions the callers share.
    pub pool: usize,
    /// How many isolated children or upstream sessions one worker keeps.
    pub max_instances: usize,
    /// How long an isolated one is kept unused.
    pub idle_timeout: Duration,
    /// The tools that run only after a yes.
    pub approval: Patterns,
    /// Whether a call whose caller cannot be asked waits for an operator, rather than being refused.
    pub hold_for_approval: bool,
    /// Withhold a tool whose definition has changed, until an operator accepts it.
    pub pin: bool,
    pub cache: Option<Cache>,
    /// The tools that answer with a task, where the client can take one.
    pub tasks: Patterns,
    /// Any call that has run this long becomes a task too.
    pub task_after: Option<Duration>,
    /// Replaces `timeout` for a call that may become a task.
    pub task_timeout: Duration,
    /// The client notifications that the source has a handler for.
    pub notifications: Vec<String>,
}

/// Who shares a child process or upstream session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isolation {
    Shared,
    Principal,
    Session,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Breaker {
    /// How many calls in a row must fail to open it.
    pub failures: usize,
    /// How long it stays open before one call may try.
    pub cooldown: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cache {
    pub tools: Patterns,
    pub ttl: Duration,
    /// Whether one caller's result may be given to another.
    pub shared: bool,
    pub max_entries: usize,
    /// A larger result is not cached.
    pub max_size: usize,
}

impl Cache {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let (tools, ttl) =
            (section.require("tools", Field::patterns), section.require("ttl", Field::duration));
        let shared = section.read("shared", Field::flag).unwrap_or(false);
        let max_entries = section.read("max_entries", Field::count).unwrap_or(10_000);
        let max_size = section.read("max_size", Field::size).unwrap_or(256 << 10);
        Some(Self { tools: tools?, ttl: ttl?, shared, max_entries, max_size })
    }
}

impl Server {
    /// A server with every default.
    pub fn new(name: ServerName, source: Source) -> Self {
        Self {
            prefix: format!("{name}_"),
            notifications: if let Source::Declared(it) = &source {
                it.notifications.keys().cloned().collect()
            } else {
                Vec::new()
            },
            // An upstream session is far cheaper than a process.
            max_instances: if matches!(source, Source::Stdio(_)) { 32 } else { 1000 },
            name,
            source,
            include: None,
            exclude: Patterns::default(),
            timeout: Duration::from_secs(60),
            startup_timeout: Duration::from_secs(120),
            concurrency: 256,
            max_queue: 10_000,
            partitions: 1,
            retry_safe: None,
            retries: 2,
            breaker: Breaker { failures: 10, cooldown: Duration::from_secs(5) },
            era: None,
            isolation: Isolation::Shared,
            pool: 1,

            idle_timeout: Duration::from_secs(15 * 60),
            approval: Patterns::default(),
            hold_for_approval: false,
            pin: false,
            cache: None,
            tasks: Patterns::default(),
            task_after: None,
            task_timeout: Duration::from_secs(3600),
        }
    }

    pub(crate) fn is_enabled(section: &mut Section<'_>) -> bool {
        let (disabled, enabled) =
            (section.read("disabled", Field::flag), section.read("enabled", Field::flag));
        disabled != Some(true) && enabled != Some(false)
    }

    pub(crate) fn read(name: ServerName, section: &mut Section<'_>) -> Option<Self> {
        let source = Source::read(section);
        // The other keys are checked even where the source is faulty.
        let mut it = Self::new(name, source.clone().unwrap_or(Source::Rust));
        section.set("prefix", &mut it.prefix, Field::text);
        it.include =
            section.read("include", Field::patterns).or(section.read("includeTools", Field::patterns));
        let excluded = EXCLUDE_KEYS.into_iter().filter_map(|key| section.read(key, Field::patterns));
        it.exclude = excluded.flat_map(|patterns| patterns.texts()).collect();
        section.set("timeout", &mut it.timeout, timeout);
        section.set("startup_timeout", &mut it.startup_timeout, Field::duration);
        section.set("concurrency", &mut it.concurrency, |field| field.number(1..=100_000));
        section.set("max_queue", &mut it.max_queue, Field::count);
        section.set("partitions", &mut it.partitions, |field| field.number(1..=256)?.try_into().ok());
        it.retry_safe = section.read("retry_safe", Field::patterns);
        section.set("retries", &mut it.retries, |field| field.number(0..=10)?.try_into().ok());
        if let Some(breaker) = section.get("breaker") {
            breaker.section(|breaker| {
                breaker.set("failures", &mut it.breaker.failures, Field::count);
                breaker.set("cooldown", &mut it.breaker.cooldown, Field::duration);
            });
        }
        let eras = [("auto", None), ("handshake", Some(Era::Handshake)), ("stateless", Some(Era::Stateless))];
        section.set("era", &mut it.era, |field| field.choice(&eras));
        let isolations = [
            ("shared", Isolation::Shared),
            ("principal", Isolation::Principal),
            ("session", Isolation::Session),
        ];
        section.set("isolation", &mut it.isolation, |field| field.choice(&isolations));
        section.set("pool", &mut it.pool, |field| field.number(1..=256));
        section.set("max_instances", &mut it.max_instances, Field::count);
        section.set("idle_timeout", &mut it.idle_timeout, Field::duration);
        section.set("approval", &mut it.approval, Field::patterns);
        section.set("approval_fallback", &mut it.hold_for_approval, |field| {
            field.choice(&[("refuse", false), ("hold", true)])
        });
        section.set("pin", &mut it.pin, Field::flag);
        it.cache = section.read("cache", |field| field.section(Cache::read));
        section.set("tasks", &mut it.tasks, Field::patterns);
        it.task_after = section.read("task_after", Field::duration);
        section.set("task_timeout", &mut it.task_timeout, Field::duration);
        section.ignore(EDITORS_KEYS);
        source.map(|_| it)
    }

    /// Whether a tool, by the server's own name for it, is served.
    pub fn serves(&self, tool: &str) -> bool {
        self.include.as_ref().is_none_or(|include| include.matches(tool)) && !self.exclude.matches(tool)
    }
}

/// Editors write a bare number: some mean seconds by it, and some milliseconds.
pub(crate) fn timeout(field: &Field<'_>) -> Option<Duration> {
    let bare =
        field.text()?.trim().parse::<u32>().ok().filter(|&number| number > 0 && field.in_editors_file());
    let Some(number) = bare else { return field.duration() };
    let timeout =
        if number > 3600 { Duration::from_millis(number.into()) } else { Duration::from_secs(number.into()) };
    field.warn(format_args!("has no unit, and is read as {}", humantime::format_duration(timeout)));
    Some(timeout)
}
