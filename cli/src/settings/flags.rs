//! The flags that every command takes.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::ValueEnum;
use mcpq_telemetry::logs;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Common options")]
pub(crate) struct CommonFlags {
    /// A YAML or JSON file; may be repeated [default: ./mcpq.yaml, if there is one]
    #[arg(short, long, global = true, env = "MCPQ_CONFIG", value_name = "FILE", value_delimiter = ',')]
    pub(crate) config: Vec<PathBuf>,
    /// redis://, rediss://, redis+sentinel:// or redis+cluster://
    // Parsed later, because the parser's own message would quote the password.
    #[arg(long, global = true, env = "MCPQ_REDIS", value_name = "URL", hide_env_values = true)]
    pub(crate) redis: Option<String>,
    /// Where clients connect
    #[arg(
        long,
        global = true,
        env = "MCPQ_LISTEN",
        value_name = "ADDR",
        default_value = "127.0.0.1:8080",
        value_parser = parse_address
    )]
    pub(crate) listen: SocketAddr,
    /// Where operators connect [default: 127.0.0.1:9464; 127.0.0.1:9465 for a worker]
    #[arg(long, global = true, env = "MCPQ_ADMIN_LISTEN", value_name = "ADDR", value_parser = parse_address)]
    pub(crate) admin_listen: Option<SocketAddr>,
    /// The admin listener that commands ask [default: http://127.0.0.1:9464]
    #[arg(long, global = true, env = "MCPQ_ADMIN_URL", value_name = "URL")]
    pub(crate) admin_url: Option<String>,
    /// The credential of the admin API, which beyond loopback is off without one
    #[arg(long, global = true, env = "MCPQ_ADMIN_TOKEN", value_name = "TOKEN", hide_env_values = true)]
    pub(crate) admin_token: Option<String>,
    /// Listen beyond loopback although no `auth` is configured
    #[arg(
        long,
        global = true,
        env = "MCPQ_ALLOW_ANONYMOUS",
        value_parser = clap::builder::BoolishValueParser::new()
    )]
    pub(crate) allow_anonymous: bool,
    /// A level, or target=level pairs [default: info for a process that serves, otherwise warn]
    #[arg(long, global = true, env = "MCPQ_LOG", value_name = "FILTER")]
    pub(crate) log: Option<logs::Filter>,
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
fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let addresses = text.to_socket_addrs().ok();
    let ipv4_if_any = addresses.and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    ipv4_if_any.ok_or("expected an address with a port, such as 127.0.0.1:8080 or 0.0.0.0:8080")
}
