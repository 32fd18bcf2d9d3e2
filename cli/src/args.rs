//! The command line's grammar.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueEnum};
use mcpq_telemetry::logs;

use crate::commands;

/// Puts MCP servers behind one URL. Without a command, `run`.
#[derive(Parser)]
#[command(name = "mcpq", version)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(crate) common: Common,
    #[command(subcommand)]
    pub(crate) command: Option<Command>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run a gateway and a worker in one process, in memory unless --redis is given
    Run,
    /// Take requests from clients, and put calls on Redis
    Gateway,
    /// Take calls from Redis, and run them
    Worker {
        /// Run only these servers of the configuration
        #[arg(long, env = "MCPQ_ONLY", value_name = "SERVER", value_delimiter = ',')]
        only: Vec<String>,
    },
    /// Report every fault in the configuration
    Check {
        /// Also start each server, and list what it offers
        #[arg(long)]
        connect: bool,
    },
    /// Show the gateways, workers, servers and queues of a cluster
    Status(commands::status::Args),
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Common options")]
pub(crate) struct Common {
    /// A YAML or JSON file; may be repeated [default: ./mcpq.yaml, if there is one]
    #[arg(short, long, global = true, env = "MCPQ_CONFIG", value_name = "FILE", value_delimiter = ',')]
    pub(crate) config: Vec<PathBuf>,
    /// redis://, rediss://, redis+sentinel:// or redis+cluster://
    // Parsed later, because the parser's own message would quote the password.
    #[arg(long, global = true, env = "MCPQ_REDIS", value_name = "URL", hide_env_values = true)]
    pub(crate) redis: Option<String>,
    /// Where clients connect
    #[arg(long, global = true, env = "MCPQ_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    pub(crate) listen: SocketAddr,
    /// Where operators connect [default: 127.0.0.1:9464; 127.0.0.1:9465 for a worker]
    #[arg(long, global = true, env = "MCPQ_ADMIN_LISTEN", value_name = "ADDR", value_parser = address)]
    pub(crate) admin_listen: Option<SocketAddr>,
    /// A level, or target=level pairs
    #[arg(long, global = true, env = "MCPQ_LOG", value_name = "FILTER", default_value = "info")]
    pub(crate) log: logs::Filter,
    #[arg(long, global = true, env = "MCPQ_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,
    /// Threads that do the work [default: half of the cores, at most 4]
    #[arg(long, global = true, env = "MCPQ_THREADS", value_name = "N")]
    pub(crate) threads: Option<NonZeroUsize>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

impl From<LogFormat> for logs::Format {
    fn from(format: LogFormat) -> Self {
        match format {
            LogFormat::Text => Self::Text,
            LogFormat::Json => Self::Json,
        }
    }
}

/// `host:port`, or a bare port for loopback.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let bare_port = text.parse().ok().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    let resolved = || text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6);
    bare_port
        .or_else(resolved)
        .ok_or("expected an address with a port, such as 127.0.0.1:8080 or 0.0.0.0:8080")
}
