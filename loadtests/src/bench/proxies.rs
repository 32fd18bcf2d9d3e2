//! Starts nginx, and the other gateways that mcpq is compared with.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use mcpq_protocol::Era;
use serde_json::Value;
use url::Url;

use crate::client::Client;
use crate::rig::{Process, free_port, wait_for};

pub(super) async fn start_nginx(folder: &Path, upstream: &Url) -> Result<(Process, Url)> {
    let port = free_port();
    let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind}; "))
        .concat();
    let config = format!(
        "daemon off; worker_processes auto; pid nginx.pid; events {{ worker_connections 8192; }}
         http {{
           access_log off; keepalive_requests 100000000; {temporary}
           upstream mcp {{ server {}; keepalive 1250; keepalive_requests 100000000; }}
           server {{
             listen 127.0.0.1:{port} backlog=4096;
             location / {{ proxy_pass http://mcp; proxy_http_version 1.1; proxy_set_header Connection ''; }}
           }}
         }}",
        upstream.authority()
    );
    std::fs::write(folder.join("nginx.conf"), config)?;
    start_proxy(Command::new("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder), port)
        .await
}

pub(super) async fn start_peer(command: &str, upstream: &Url) -> Result<(Process, Url)> {
    let port = free_port();
    let stdio = format!("{} upstream --stdio", std::env::current_exe()?.display());
    let command = command
        .replace("{port}", &port.to_string())
        .replace("{url}", upstream.as_str())
        .replace("{stdio}", &stdio);
    start_proxy(Command::new("sh").args(["-c", &command]), port).await
}

async fn start_proxy(command: &mut Command, port: u16) -> Result<(Process, Url)> {
    let process = Process::spawn(command)?;
    let url: Url = format!("http://127.0.0.1:{port}/mcp").parse()?;
    let client = wait_for("it to serve", async || Client::connect(&url, Era::Handshake, "").await.ok()).await;
    client.with_context(|| process.output())?.close().await;
    Ok((process, url))
}

/// What a peer calls the upstream's `echo`, once it lists that.
pub(super) async fn name_of_echo(url: &Url) -> Result<String> {
    let find = async || {
        let mut client = Client::connect(url, Era::Handshake, "").await.ok()?;
        client.send("POST", "", r#"{"jsonrpc":"2.0","id":1,"method":"tools/list"}"#).await.ok()?;
        let list: Value = client.response().await.ok()?.body.ok()?.read()?;
        client.close().await;
        let mut names = list["tools"].as_array()?.iter().filter_map(|tool| tool["name"].as_str());
        names.find(|name| name.ends_with("echo")).map(String::from)
    };
    wait_for("it to list the upstream's tools", find).await
}
