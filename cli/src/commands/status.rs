//! `mcpq status`: from Redis if one is configured, and otherwise from an admin listener.

use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use http::Method;
use mcpq_bus::Member;
use mcpq_config::Scope;

use crate::admin::ClusterStatus;
use crate::client;
use crate::error::Error;
use crate::settings::{CommonFlags, setup};
use crate::terminal::{self, outln};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[group(id = "status")]
pub(crate) struct Args {
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(flags: &CommonFlags, args: &Args) -> Result<ExitCode, Error> {
    let config = setup::load(&setup::files(flags), &Scope::Bus)?;
    let status = match setup::redis_flag(flags)?
        .or_else(|| config.redis.url.clone())
        .filter(|_| flags.admin_url.is_none())
    {
        Some(url) => {
            let bus = setup::redis_bus(url, &config)?;
            bus.ready(CONNECT_TIMEOUT).await.map_err(Error::failed)?;
            ClusterStatus::read(&bus).await.map_err(Error::failed)?
        }
        None => client::admin::ask(flags, Method::GET, "status", None).await?,
    };
    match args.json {
        true => outln!("{}", serde_json::to_string_pretty(&status).map_err(Error::failed)?),
        false => print(&status),
    }
    Ok(ExitCode::SUCCESS)
}

fn print(status: &ClusterStatus) {
    let processes = [("gateway", &status.gateways), ("worker", &status.workers)];
    let rows = processes
        .into_iter()
        .flat_map(|(role, members)| members.iter().map(move |member| process_row(role, member)));
    terminal::print_table(["ROLE", "ID", "HOST", "VERSION", "UP", "STATE", "LAST ERROR"], rows);
    outln!();
    let rows = status.servers.iter().map(|it| {
        [
            it.name.to_string(),
            it.state.clone(),
            format!("{}/{}", it.workers_ready, it.workers),
            it.tools.to_string(),
            format!("{}/{}", it.running, it.slots),
            it.waiting.to_string(),
            format!("{:.1}s", it.oldest_seconds),
            it.last_error.clone().unwrap_or_default(),
        ]
    });
    terminal::print_table(
        ["SERVER", "STATE", "WORKERS", "TOOLS", "RUNNING", "WAITING", "OLDEST", "LAST ERROR"],
        rows,
    );
}

fn process_row(role: &str, member: &Member) -> [String; 7] {
    let seconds =
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().saturating_sub(member.started);
    let (size, unit) = [(86_400, "d"), (3_600, "h"), (60, "m")]
        .into_iter()
        .find(|(size, _)| seconds >= 2 * size)
        .unwrap_or((1, "s"));
    let state = if member.draining { "draining" } else { "up" };
    let (up, error) = (format!("{}{unit}", seconds / size), member.last_error.as_deref().unwrap_or_default());
    [role, &member.id, &member.host, &member.version, &up, state, error].map(String::from)
}
