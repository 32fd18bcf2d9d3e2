//! `mcpq check`.

use std::collections::BTreeMap;
use std::process::ExitCode;

use futures_util::{StreamExt, stream};
use mcpq_config::{Config, Isolation, Scope, Source};
use mcpq_protocol::{Era, ListKind, Listing, Object, ServerName, exposed_name};

use crate::error::Error;
use crate::settings::{CommonFlags, setup};
use crate::terminal::{outln, printable};

const SERVERS_AT_ONCE: usize = 8;

pub(crate) async fn run(flags: &CommonFlags, connect: bool) -> Result<ExitCode, Error> {
    let files = setup::files(flags);
    if files.is_empty() {
        return Err(Error::Usage(format!(
            "there is no {} here; name a file with --config",
            setup::DEFAULT_FILE
        )));
    }
    let config = setup::load(&files, &Scope::Everything)?;
    config.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    warn_of_shared_children(&config);
    let names: Vec<_> = config.servers.keys().map(ServerName::as_str).collect();
    outln!(
        "The configuration is valid. Servers: {}",
        if names.is_empty() { "none".into() } else { names.join(", ") }
    );
    Ok(if !connect || try_servers(&config).await { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// A child keeps state, such as open files or a browser's cookies, which all who share it can reach.
fn warn_of_shared_children(config: &Config) {
    let principals: std::collections::BTreeSet<_> = config.auth.keys.iter().map(|key| &key.name).collect();
    let is_shared_child = |server: &&mcpq_config::Server| {
        matches!(server.source, Source::Stdio(_)) && server.isolation == Isolation::Shared
    };
    for server in config
        .servers
        .values()
        .filter(is_shared_child)
        .filter(|_| principals.len() > 1 || config.auth.jwt.is_some())
    {
        eprintln!(
            "warning: several principals share the child process of {}; if it keeps state, set `isolation: principal`",
            server.name
        );
    }
}

/// Says whether all of them work.
async fn try_servers(config: &Config) -> bool {
    let check = async |server: &mcpq_config::Server| {
        (server.clone(), mcpq_worker::check(server.clone(), &config.limits).await)
    };
    let mut reports = stream::iter(config.servers.values()).map(check).buffered(SERVERS_AT_ONCE);
    let (mut all_work, mut owners) = (true, BTreeMap::new());
    while let Some((server, report)) = reports.next().await {
        let listings = report.unwrap_or_else(|cause| {
            outln!("{}: FAILED: {}", server.name, printable(&cause));
            all_work = false;
            Vec::new()
        });
        listings.iter().for_each(|(era, listing)| outln!("{}: {}", server.name, summary(*era, listing)));
        let tools = listings.iter().take(1).flat_map(|(_, listing)| &listing.tools);
        for tool in tools
            .filter_map(|tool| Some(Object::or_empty(Some(tool)).string("name")?.into_owned()))
            .filter(|it| server.serves(it))
        {
            let name = exposed_name(&server.prefix, &tool);
            if let Some(first) = owners.insert(name.clone(), server.name.clone()) {
                eprintln!(
                    "warning: {first} and {} both have a tool named {name}; the second gets a suffix, unless one has another `prefix`",
                    server.name
                );
            }
        }
    }
    all_work
}

fn summary(era: Era, listing: &Listing) -> String {
    let [tools, prompts, resources, templates] = ListKind::ALL.map(|kind| listing.items(kind).len());
    let era = if era == Era::Stateless { "stateless" } else { "handshake" };
    format!(
        "ok in the {era} era: {tools} tools, {prompts} prompts, {resources} resources, {templates} templates"
    )
}
