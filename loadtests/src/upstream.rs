//! An MCP server of both eras that costs almost nothing, and keeps a ledger of what it ran.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::FutureExt;
use mcpq_protocol::{Json, Revision};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::http::find_message;

const ACCEPTED: &[u8] = b"HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\n\r\n";
const METHOD_NOT_ALLOWED: &[u8] = b"HTTP/1.1 405 Method Not Allowed\r\ncontent-length: 0\r\n\r\n";
const EVENT_STREAM_HEAD: &[u8] =
    b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n";

/// Every tool echoes `text`, after `ms` and `steps` progress reports, padded to `bytes`.
/// `echo_safe` is annotated as read-only.
pub struct Upstream {
    tools: String,
    /// How often each call that had a `tag` was started.
    pub ledger: Mutex<HashMap<u64, u32>>,
}

#[derive(Deserialize)]
struct Request<'a> {
    id: Option<&'a RawValue>,
    #[serde(default)]
    method: &'a str,
    #[serde(default, borrow)]
    params: Params<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Params<'a> {
    protocol_version: &'a str,
    #[serde(borrow)]
    arguments: Arguments<'a>,
    #[serde(borrow, rename = "_meta")]
    meta: Meta<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Arguments<'a> {
    #[serde(borrow)]
    text: Option<&'a RawValue>,
    tag: Option<u64>,
    ms: u64,
    steps: u32,
    bytes: usize,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Meta<'a> {
    #[serde(borrow)]
    progress_token: Option<&'a RawValue>,
    #[serde(borrow, rename = "io.modelcontextprotocol/protocolVersion")]
    revision: Option<&'a RawValue>,
}

impl Upstream {
    pub fn new(extra_tools: usize) -> Arc<Self> {
        let count = json!({ "type": "integer", "minimum": 0 });
        let properties = json!({
            "text": { "type": "string" },
            "tag": count,
            "ms": count,
            "steps": count,
            "bytes": count,
        });
        let names = ["echo".into(), "echo_safe".into()]
            .into_iter()
            .chain((0..extra_tools).map(|index| format!("echo_{index}")));
        let tool = |name: String| {
            let schema = json!({ "type": "object", "properties": properties, "required": ["text"] });
            json!({
                "name": name,
                "description": "Gives back its text.",
                "inputSchema": schema,
                "annotations": { "readOnlyHint": name == "echo_safe" },
            })
        };
        let tools: Vec<_> = names.map(tool).collect();
        Arc::new(Self { tools: Json::of(&tools).as_str().into(), ledger: Mutex::default() })
    }

    /// The response, or `None` for a notification.
    fn answer(&self, request: &Request<'_>) -> Option<String> {
        let id = request.id?.get();
        let Params { arguments, meta, protocol_version } = &request.params;
        let info = r#"{"name":"mcpq-load","version":"1"}"#;
        let kind = if meta.revision.is_some() { r#","resultType":"complete""# } else { "" };
        let hints = if meta.revision.is_some() { r#","ttlMs":0,"cacheScope":"public""# } else { "" };
        let members = match request.method {
            "tools/call" => {
                let text = arguments.text.map_or("\"\"", RawValue::get);
                let padding = if arguments.bytes > 0 {
                    format!(r#",{{"type":"text","text":"{}"}}"#, "x".repeat(arguments.bytes))
                } else {
                    String::new()
                };
                format!(r#""content":[{{"type":"text","text":{text}}}{padding}]{kind}"#)
            }
            "tools/list" => format!(r#""tools":{}{kind}{hints}"#, self.tools),
            "initialize" => {
                format!(
                    r#""protocolVersion":"{}","capabilities":{{"tools":{{}}}},"serverInfo":{info}"#,
                    Revision::negotiate(protocol_version)
                )
            }
            "server/discover" => {
                format!(r#""supportedVersions":["2026-07-28"],"capabilities":{{"tools":{{}}}}{kind}{hints}"#)
            }
            "ping" => String::new(),
            _ => {
                return Some(format!(
                    r#"{{"jsonrpc":"2.0","id":{id},"error":{{"code":-32601,"message":"Method not found"}}}}"#
                ));
            }
        };
        Some([r#"{"jsonrpc":"2.0","id":"#, id, r#","result":{"#, &members, "}}"].concat())
    }

    /// Sends no progress.
    pub async fn serve_stdio(&self) -> Result<()> {
        let mut lines = BufReader::new(tokio::io::stdin()).lines();
        while let Some(line) = lines.next_line().await? {
            let request: Request<'_> = serde_json::from_str(&line)?;
            let Some(response) = self.answer(&request) else { continue };
            match request.params.arguments.ms {
                0 => println!("{response}"),
                ms => drop(tokio::spawn(
                    tokio::time::sleep(Duration::from_millis(ms)).map(move |()| println!("{response}")),
                )),
            }
        }
        Ok(())
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> Result<()> {
        loop {
            let (stream, _) = listener.accept().await?;
            tokio::spawn(self.clone().serve_connection(stream));
        }
    }

    async fn serve_connection(self: Arc<Self>, mut stream: TcpStream) -> Result<()> {
        stream.set_nodelay(true)?;
        let mut buffer = Vec::with_capacity(4096);
        loop {
            match find_message(&buffer)? {
                Some(body) => {
                    match serde_json::from_slice(&buffer[body.clone()]) {
                        Ok(request) if buffer.starts_with(b"POST ") => {
                            self.respond(&request, &mut stream).await?
                        }
                        _ => stream.write_all(METHOD_NOT_ALLOWED).await?,
                    }
                    buffer.drain(..body.end);
                }
                None if stream.read_buf(&mut buffer).await? == 0 => return Ok(()),
                None => {}
            }
        }
    }

    async fn respond(&self, request: &Request<'_>, stream: &mut TcpStream) -> std::io::Result<()> {
        let Some(response) = self.answer(request) else {
            return stream.write_all(ACCEPTED).await;
        };
        let Arguments { tag, ms, steps, .. } = request.params.arguments;
        if let Some(tag) = tag {
            *self.ledger.lock().entry(tag).or_default() += 1;
        }
        let Some(token) = request.params.meta.progress_token.filter(|_| steps > 0) else {
            if ms > 0 {
                tokio::time::sleep(Duration::from_millis(ms)).await;
            }
            let whole = format!(
                "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{response}",
                response.len()
            );
            return stream.write_all(whole.as_bytes()).await;
        };
        let chunk = |message: &str| format!("{:x}\r\ndata: {message}\n\n\r\n", message.len() + 8);
        stream.write_all(EVENT_STREAM_HEAD).await?;
        for step in 1..=steps {
            tokio::time::sleep(Duration::from_millis(ms) / steps).await;
            let params = format!(r#"{{"progressToken":{token},"progress":{step}}}"#);
            let progress =
                format!(r#"{{"jsonrpc":"2.0","method":"notifications/progress","params":{params}}}"#);
            stream.write_all(chunk(&progress).as_bytes()).await?;
        }
        stream.write_all((chunk(&response) + "0\r\n\r\n").as_bytes()).await
    }
}
