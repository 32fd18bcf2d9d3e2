//! The commands that match the admin API: approvals, grants, pins, switches and the cache.

use std::process::ExitCode;

use clap::Subcommand;
use http::Method;
use mcpq_bus::Token;
use serde_json::{Value, json};

use crate::client::admin::ask;
use crate::error::Error;
use crate::settings::CommonFlags;
use crate::terminal::{self, outln, printable};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// List the calls that wait for an operator, or decide on one
    Approvals {
        #[command(subcommand)]
        decision: Option<Decision>,
    },
    /// List standing approvals, or add or revoke one
    Grants {
        #[command(subcommand)]
        change: Option<GrantChange>,
    },
    /// Show the pinned tools whose definitions have changed, or accept one
    Pins {
        #[command(subcommand)]
        accept: Option<Accept>,
    },
    /// Switch a server or one of its tools off, across the cluster; with neither, list what is off
    Disable { server: Option<String>, tool: Option<String> },
    /// Switch it on again
    Enable { server: String, tool: Option<String> },
    /// Forget the cached results of a server, or of one of its tools
    Invalidate { server: String, tool: Option<String> },
}

#[derive(Subcommand)]
pub(crate) enum Decision {
    /// Let that one call run
    Approve {
        id: Token,
    },
    Deny {
        id: Token,
    },
}

#[derive(Subcommand)]
pub(crate) enum GrantChange {
    /// Let a principal call a tool without being asked
    Add {
        /// A key's name, jwt:SUBJECT, or anonymous
        principal: String,
        server: String,
        /// By the server's own name for it
        tool: String,
        /// The toolset through which the calls come, if any
        #[arg(long)]
        toolset: Option<String>,
        #[arg(long = "for", value_name = "TIME", default_value = "8h")]
        duration: String,
    },
    Revoke {
        id: Token,
    },
}

#[derive(Subcommand)]
pub(crate) enum Accept {
    /// Serve the tool's current definition
    Accept {
        server: String,
        tool: String,
        /// The version that `mcpq pins` showed, so that no later change is accepted unseen
        #[arg(value_name = "VERSION")]
        seen: Option<String>,
    },
}

impl Command {
    pub(crate) async fn run(self, flags: &CommonFlags) -> Result<ExitCode, Error> {
        let list = async |path| ask::<Vec<Value>>(flags, Method::GET, path, None).await;
        let change = async |method, path: &str, body, done: &str| {
            ask::<Value>(flags, method, path, body).await.map(|_| outln!("{done}"))
        };
        match self {
            Self::Approvals { decision: None } => print(
                ["id", "asked", "principal", "toolset", "server", "tool", "arguments"],
                &list("approvals").await?,
            ),
            Self::Approvals { decision: Some(Decision::Approve { id }) } => {
                change(Method::POST, &format!("approvals/{id}/approve"), None, "Approved.").await?
            }
            Self::Approvals { decision: Some(Decision::Deny { id }) } => {
                change(Method::POST, &format!("approvals/{id}/deny"), None, "Denied.").await?
            }
            Self::Grants { change: None } => {
                print(["id", "principal", "toolset", "server", "tool", "expires"], &list("grants").await?)
            }
            Self::Grants {
                change: Some(GrantChange::Add { principal, server, tool, toolset, duration }),
            } => {
                let grant = json!({ "principal": principal, "server": server, "tool": tool, "toolset": toolset, "duration": duration });
                print(["id", "expires"], &[ask(flags, Method::POST, "grants", Some(grant)).await?]);
            }
            Self::Grants { change: Some(GrantChange::Revoke { id }) } => {
                change(Method::DELETE, &format!("grants/{id}"), None, "Revoked.").await?
            }
            Self::Pins { accept: None } => print_changes(&list("pins").await?),
            Self::Pins { accept: Some(Accept::Accept { server, tool, seen }) } => {
                change(
                    Method::POST,
                    "pins",
                    Some(json!({ "server": server, "tool": tool, "version": seen })),
                    "Accepted.",
                )
                .await?;
            }
            Self::Disable { server: None, .. } => print(["server", "tool"], &list("switches").await?),
            Self::Disable { server, tool } => {
                change(
                    Method::POST,
                    "switches",
                    Some(json!({ "server": server, "tool": tool, "on": false })),
                    "Switched off.",
                )
                .await?
            }
            Self::Enable { server, tool } => {
                change(
                    Method::POST,
                    "switches",
                    Some(json!({ "server": server, "tool": tool, "on": true })),
                    "Switched on.",
                )
                .await?
            }
            Self::Invalidate { server, tool } => {
                change(
                    Method::POST,
                    "cache/invalidate",
                    Some(json!({ "server": server, "tool": tool })),
                    "Forgotten.",
                )
                .await?
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn print<const N: usize>(keys: [&str; N], rows: &[Value]) {
    let headings = keys.map(str::to_uppercase);
    terminal::print_table(
        headings.each_ref().map(String::as_str),
        rows.iter().map(|row| keys.map(|key| row[key].as_str().unwrap_or("-").into())),
    );
}

fn print_changes(changes: &[Value]) {
    if changes.is_empty() {
        outln!("No pinned tool has changed.");
    }
    for change in changes {
        let [server, tool, version] =
            ["server", "tool", "version"].map(|key| printable(change[key].as_str().unwrap_or_default()));
        outln!(
            "{server} {tool}, version {version}{}",
            if change["pinned"].is_null() { ", is new" } else { "" }
        );
        print_difference("", &change["pinned"], &change["current"]);
    }
}

/// Each value that differs, under its path.
fn print_difference(path: &str, before: &Value, after: &Value) {
    let keys: std::collections::BTreeSet<_> =
        [before, after].into_iter().filter_map(Value::as_object).flat_map(|it| it.keys()).collect();
    if !keys.is_empty() && [before, after].iter().all(|it| it.is_object() || it.is_null()) {
        return keys
            .into_iter()
            .for_each(|key| print_difference(&format!("{path}/{key}"), &before[key], &after[key]));
    }
    for (sign, value) in
        [('-', before), ('+', after)].into_iter().filter(|(_, value)| before != after && !value.is_null())
    {
        outln!("  {sign} {}", printable(&format!("{path}: {value}")));
    }
}
