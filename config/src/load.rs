//! The whole configuration, from one or more files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use mcpq_protocol::ServerName;

use crate::read::{Field, Reader, Section};
use crate::{Audit, Auth, Fault, Faults, Gateway, Limits, RateLimit, Redis, Server, Toolset, Worker};

/// Looks up an environment variable.
pub type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Which parts of a file to read. A role never needs the variables that only the other one uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Everything,
    /// Just what it takes to reach Redis.
    Bus,
    /// Just what it takes to read the audit trail.
    Audit,
    Gateway,
    /// The named servers, or all of them if none is named.
    Worker {
        only: Vec<ServerName>,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub redis: Redis,
    pub gateway: Gateway,
    pub worker: Worker,
    pub limits: Limits,
    pub shutdown: Shutdown,
    /// The servers in scope.
    pub servers: BTreeMap<ServerName, Server>,
    /// Every enabled server of the files, in scope or not.
    pub declared: BTreeSet<ServerName>,
    pub toolsets: BTreeMap<String, Toolset>,
    pub rate_limits: Vec<RateLimit>,
    pub auth: Auth,
    pub audit: Audit,
    /// The further files that the configuration names, such as an `envFile`.
    pub includes: Vec<PathBuf>,
    pub warnings: Vec<Fault>,
}

/// What happens between SIGTERM and exit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shutdown {
    /// How long a gateway goes on serving while unready, so that balancers can notice.
    pub delay: Duration,
    /// How long running calls may take to end. The default fits Kubernetes' 30 s of grace.
    pub timeout: Duration,
}

impl Default for Shutdown {
    fn default() -> Self {
        Self { delay: Duration::ZERO, timeout: Duration::from_secs(25) }
    }
}

impl Config {
    /// Reads `files` in order. Later settings win; servers, toolsets and rate limits add up.
    pub fn load(files: &[PathBuf], scope: &Scope, environment: Environment<'_>) -> Result<Self, Faults> {
        Self::from_sources(
            &files.iter().map(|file| (file.as_path(), None)).collect::<Vec<_>>(),
            scope,
            environment,
        )
    }

    /// Reads `text` as if it were the file `name`.
    pub fn parse(
        name: &str,
        text: &str,
        scope: &Scope,
        environment: Environment<'_>,
    ) -> Result<Self, Faults> {
        Self::from_sources(&[(Path::new(name), Some(text))], scope, environment)
    }

    fn from_sources(
        sources: &[(&Path, Option<&str>)],
        scope: &Scope,
        environment: Environment<'_>,
    ) -> Result<Self, Faults> {
        let mut config = Self::default();
        let mut faults = Vec::new();
        for (file, text) in sources {
            let reader = Reader::new(file, environment);
            if let Some(node) = reader.parse(*text) {
                reader.root(&node).section(|root| config.read(root, scope, &reader));
            }
            reader.faults.borrow_mut().sort_by_key(|fault| fault.line);
            faults.extend(reader.faults.take());
            config.warnings.extend(reader.warnings.take());

            config.includes.extend(reader.includes.take());
        }
        if config.worker.pool.is_empty() {
            config.worker.pool = Worker::pool_of(sources.iter().map(|(file, _)| *file));
        }
        if faults.is_empty() { Ok(config) } else { Err(Faults(faults)) }
    }

    fn read(&mut self, root: &mut Section<'_>, scope: &Scope, reader: &Reader<'_>) {
        let has_editors_keys = root.has_any(&["mcpServers", "mcp"]);
        let servers = server_tables(root, reader);
        if !matches!(scope, Scope::Gateway | Scope::Bus | Scope::Audit) {
            servers.iter().for_each(|table| self.read_servers(table, scope));
        }

        let mut section =
            |key, read: &mut dyn FnMut(&mut Section<'_>)| root.get(key).map(|it| it.section(read));
        section("redis", &mut |it| self.redis.read(it));
        section("limits", &mut |it| self.limits.read(it));
        section("worker", &mut |it| self.worker.read(it));
        section("shutdown", &mut |it| {
            it.set("delay", &mut self.shutdown.delay, Field::pause);
            it.set("timeout", &mut self.shutdown.timeout, Field::pause);
        });
        if matches!(scope, Scope::Worker { .. } | Scope::Bus) {
            root.ignore(&["gateway", "toolsets", "rate_limits", "auth", "audit"]);
        }
        if *scope == Scope::Audit {
            root.ignore(&["gateway", "toolsets", "rate_limits", "auth"]);
        }
        self.read_gateway_sections(root);
        root.ignore(&["$schema"]);
        if has_editors_keys {
            root.ignore_the_rest();
        }
    }

    fn read_gateway_sections(&mut self, root: &mut Section<'_>) {
        if let Some(gateway) = root.get("gateway") {
            gateway.section(|it| self.gateway.read(it));
        }
        for (name, field) in root.get("toolsets").iter().flat_map(Field::table) {
            if field.check(ServerName::try_from(name.to_owned()).map_err(|_| Toolset::NAME_RULE)).is_some()
                && self.toolsets.insert(name.into(), field.section(Toolset::read)).is_some()
            {
                field.fault("an earlier file has a toolset of this name");
            }
        }
        root.refuse_blank(&["auth"]);
        if let Some(auth) = root.get("auth") {
            auth.section(|it| self.auth.read(it, &self.toolsets));
        }
        if let Some(audit) = root.get("audit") {
            audit.section(|it| self.audit.read(it));
        }
        let limits = root.get("rate_limits").map(|field| field.list()).unwrap_or_default();
        self.rate_limits.extend(limits.iter().filter_map(|limit| limit.section(RateLimit::read)));
    }

    fn read_servers(&mut self, table: &Field<'_>, scope: &Scope) {
        for (label, field) in table.table() {
            let name = ServerName::from_label(label);
            field.section(|section| {
                if !Server::is_enabled(section) {
                    return section.ignore_the_rest();
                }
                if !self.declared.insert(name.clone()) {
                    field.fault(format_args!("another server is also named {name}"));
                }
                if matches!(scope, Scope::Worker { only } if !only.is_empty() && !only.contains(&name)) {
                    return section.ignore_the_rest();
                }
                self.servers.extend(Server::read(name.clone(), section).map(|server| (name, server)));
            });
        }
    }
}

/// The mappings of servers, in every place where mcpq or an editor keeps them.
pub(crate) fn server_tables<'a>(root: &mut Section<'a>, reader: &Reader<'_>) -> Vec<Field<'a>> {
    let mut servers = vec![root.get("servers")];
    let desktop = root.get("mcpServers");
    // VS Code's settings.json keeps them under `mcp`.
    let settings = root.get("mcp");
    if desktop.is_some() || settings.is_some() || root.get("inputs").is_some() {
        reader.mark_as_editors_own();
    }
    servers.push(desktop);
    servers.extend(
        settings.iter().flat_map(Field::table).map(|(key, field)| (key == "servers").then_some(field)),
    );
    servers.into_iter().flatten().collect()
}
