//! `mcpq audit`: from the configured sink, or through an admin listener if one is named.

use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use mcpq_audit::Query;
use mcpq_bus::audit::Record;
use mcpq_config::Scope;
use mcpq_protocol::Json;

use crate::client;
use crate::error::Error;
use crate::settings::{CommonFlags, setup};
use crate::terminal::{self, outln};

#[derive(clap::Args)]
#[group(id = "audit")]
pub(crate) struct Args {
    #[arg(long, value_parser = ["call", "refusal", "grant", "admin"])]
    kind: Option<String>,
    #[arg(long)]
    principal: Option<String>,
    #[arg(long)]
    server: Option<String>,
    /// By the server's own name for it
    #[arg(long)]
    tool: Option<String>,
    #[arg(long)]
    outcome: Option<String>,
    /// Only the last so long, such as 2h
    #[arg(long, value_parser = humantime::parse_duration)]
    since: Option<Duration>,
    /// How many of the latest to show
    #[arg(long, default_value_t = 50)]
    limit: usize,
    /// Print whole records, one to a line
    #[arg(long)]
    json: bool,
}

impl Args {
    pub(crate) async fn run(self, flags: &CommonFlags) -> Result<ExitCode, Error> {
        let Self { kind, principal, server, tool, outcome, since, limit, json } = self;
        let moment = |ago| {
            SystemTime::now().checked_sub(ago).unwrap_or(SystemTime::UNIX_EPOCH).max(SystemTime::UNIX_EPOCH)
        };
        let since = since.map(|ago| humantime::format_rfc3339_millis(moment(ago)).to_string());
        let query = Query { kind, principal, server, tool, outcome, since, limit };
        let mut records: Vec<Record> = match &flags.admin_url {
            Some(_) => {
                client::admin::ask(flags, http::Method::GET, &format!("audit?{}", query_string(&query)), None)
                    .await?
            }
            None => mcpq_audit::read(&setup::load(&setup::files(flags), &Scope::Audit)?.audit, &query)
                .await
                .map_err(Error::failed)?,
        };
        records.reverse();
        if json {
            records.iter().for_each(|record| outln!("{:?}", Json::of(record)));
            return Ok(ExitCode::SUCCESS);
        }
        let rows = records.into_iter().map(|it| {
            let [principal, server, tool, detail] =
                [it.principal, it.server, it.tool, it.detail].map(Option::unwrap_or_default);
            [
                it.time,
                it.kind,
                principal,
                it.action,
                server,
                tool,
                it.outcome,
                format!("{:.1}", it.duration_ms),
                detail,
            ]
        });
        terminal::print_table(
            ["TIME", "KIND", "PRINCIPAL", "ACTION", "SERVER", "TOOL", "OUTCOME", "MS", "DETAIL"],
            rows,
        );
        Ok(ExitCode::SUCCESS)
    }
}

fn query_string(query: &Query) -> String {
    let fields = serde_json::json!(query);
    let pairs = fields.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let pairs =
        pairs.map(|(key, value)| (key, value.as_str().map_or_else(|| value.to_string(), String::from)));
    url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}
