//! An MCP client of either era, on one kept connection.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use mcpq_protocol::sse::{Decoder, Event};
use mcpq_protocol::{Era, Json, Message, Response, headers};
use url::Url;

use crate::http::{Connection, request};

const CONTENT_HEADERS: &str =
    "content-type: application/json\r\naccept: application/json, text/event-stream\r\n";
const STATELESS_META: &str = concat!(
    r#""io.modelcontextprotocol/protocolVersion":"2026-07-28","#,
    r#""io.modelcontextprotocol/clientCapabilities":{},"#,
    r#""io.modelcontextprotocol/clientInfo":{"name":"mcpq-load","version":"1"}"#
);

/// How long a call is sent again while its connections break.
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub struct Client {
    pub url: Url,
    era: Era,
    /// The lines that every request has.
    headers: String,
    connection: Option<Connection>,
    /// Reads the current response, if that is a stream.
    decoder: Option<Decoder>,
    events: VecDeque<Event>,
    /// The id of the latest event of the current response.
    pub last_event: Option<String>,
    /// Set if calls are to have idempotency keys: what tells this client's from those of others.
    key_prefix: Option<u64>,
    /// Whether the server has said that a call may be sent again under its key.
    takes_keys: bool,
}

impl Client {
    /// Connects, and in the handshake era opens a session. `extra` holds whole header lines.
    pub async fn connect(url: &Url, era: Era, extra: &str) -> Result<Self> {
        let connection = Connection::open(url).await?;
        let mut client = Self {
            url: url.clone(),
            era,
            headers: format!("{CONTENT_HEADERS}{extra}"),
            connection: Some(connection),
            decoder: None,
            events: VecDeque::new(),
            last_event: None,
            key_prefix: None,
            takes_keys: false,
        };
        let revision = era.latest();
        if era == Era::Handshake {
            client.initialize().await?;
        }
        client.headers += &format!("{}: {revision}\r\n", headers::REVISION);
        if era == Era::Handshake {
            client.send("POST", "", r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#).await?;
            client.finish().await?;
        }
        Ok(client)
    }

    /// Gives each call an idempotency key, which goes by its id.
    pub fn with_keys(self) -> Self {
        Self { key_prefix: Some(fastrand::u64(..)), ..self }
    }

    /// Sends `initialize`, and keeps the session id for later requests.
    async fn initialize(&mut self) -> Result<()> {
        let revision = self.era.latest();
        let info = r#"{"name":"mcpq-load","version":"1"}"#;
        let params = format!(r#"{{"protocolVersion":"{revision}","capabilities":{{}},"clientInfo":{info}}}"#);
        let body = format!(r#"{{"jsonrpc":"2.0","id":0,"method":"initialize","params":{params}}}"#);
        self.send("POST", "", &body).await?;
        let session = self
            .connection
            .as_ref()
            .and_then(|connection| connection.header(headers::SESSION))
            .map(String::from);
        self.response().await?.body.map_err(|error| anyhow!("initialize failed: {error:?}"))?;
        if let Some(session) = session {
            self.headers += &format!("{}: {session}\r\n", headers::SESSION);
        }
        Ok(())
    }

    /// Makes sure of a connection. An error here means that nothing was sent.
    pub async fn dial(&mut self) -> Result<&mut Connection> {
        let connection = match self.connection.take().filter(|connection| connection.is_reusable()) {
            Some(connection) => connection,
            None => Connection::open(&self.url).await?,
        };
        Ok(self.connection.insert(connection))
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    /// Sends anything, and gives the status.
    pub async fn send(&mut self, method: &str, headers: &str, body: &str) -> Result<u16> {
        let request = request(method, &self.url, &[&self.headers, headers].concat(), body);
        self.dial().await?;
        // Taken, so that a connection is not used again after an error or a timeout.
        let mut connection = self.connection.take().context("no connection")?;
        let status = connection.send(&request).await?;
        let is_stream =
            connection.header("content-type").is_some_and(|value| value.starts_with("text/event-stream"));
        self.takes_keys = connection.header(headers::TAKES_KEYS).is_some();
        self.connection = Some(connection);
        self.decoder = is_stream.then(|| Decoder::new(usize::MAX));
        self.events.clear();
        Ok(status)
    }

    /// Sends a `tools/call`, whose messages are then read with [`message`](Self::message).
    pub async fn start_call(
        &mut self,
        id: u64,
        tool: &str,
        arguments: &str,
        with_progress: bool,
    ) -> Result<u16> {
        let token = if with_progress { format!(r#""progressToken":{id}"#) } else { String::new() };
        let (mut headers, meta) = match self.era {
            Era::Handshake if with_progress => (String::new(), format!(r#","_meta":{{{token}}}"#)),
            Era::Handshake => (String::new(), String::new()),
            Era::Stateless => (
                format!("mcp-method: tools/call\r\nmcp-name: {}\r\n", headers::encode(tool)),
                format!(r#","_meta":{{{token}{}{STATELESS_META}}}"#, if with_progress { "," } else { "" }),
            ),
        };
        if let Some(prefix) = self.key_prefix {
            headers += &format!("{}: {prefix:x}-{id}\r\n", headers::IDEMPOTENCY_KEY);
        }
        let name = Json::of(tool);
        let body = format!(
            concat!(
                r#"{{"jsonrpc":"2.0","id":{},"method":"tools/call","#,
                r#""params":{{"name":{:?},"arguments":{}{}}}}}"#
            ),
            id, name, arguments, meta
        );
        self.last_event = None;
        self.send("POST", &headers, &body).await
    }

    /// Calls a tool, and gives its result. Under a key, it sends the call again if the connection breaks.
    pub async fn call(&mut self, id: u64, tool: &str, arguments: &str) -> Result<Json> {
        let mut broke = None;
        let response = loop {
            let attempt = async {
                self.start_call(id, tool, arguments, false).await?;
                self.response().await
            };
            let attempt = attempt.await;
            let may_repeat = self.key_prefix.is_some() && self.takes_keys;
            if attempt.is_ok()
                || !may_repeat
                || broke.get_or_insert_with(Instant::now).elapsed() > RETRY_TIMEOUT
            {
                break attempt?;
            }
            self.hang_up();
            tokio::time::sleep(RETRY_PAUSE).await;
        };
        let result = response.body.map_err(|error| anyhow!("{}", describe(&error)))?;
        ensure!(
            response.id.is_some_and(|answered| answered.as_number() == Some(id)),
            "a response has another request's id"
        );
        Ok(result)
    }

    /// The next message of the current response, or `None` at its end.
    pub async fn message(&mut self) -> Result<Option<Message>> {
        let connection = self.connection.as_mut().context("no connection")?;
        let bytes = match &mut self.decoder {
            None => connection.rest().await?,
            Some(decoder) => loop {
                match self.events.pop_front() {
                    Some(event) => {
                        let is_message = event.is_message();
                        if let Some(id) = event.id {
                            self.last_event = Some(id);
                        }
                        if is_message {
                            break event.data;
                        }
                    }
                    None => match connection.piece().await? {
                        Some(piece) => decoder.feed(piece, &mut self.events)?,
                        None => return Ok(None),
                    },
                }
            },
        };
        if bytes.is_empty() {
            return Ok(None);
        }
        let text = std::str::from_utf8(&bytes)?;
        let message = Message::parse(text).map_err(|_| anyhow!("a reply is not JSON-RPC"))?;
        Ok(Some(message))
    }

    pub async fn response(&mut self) -> Result<Response> {
        while let Some(message) = self.message().await? {
            if let Message::Response(response) = message {
                self.finish().await?;
                return Ok(response);
            }
        }
        bail!("the reply ended without a response")
    }

    /// Reads the current response to its end, so that the connection can be used again.
    pub async fn finish(&mut self) -> Result<()> {
        self.connection.as_mut().context("no connection")?.rest().await?;
        Ok(())
    }

    /// Ends the session, if there is one.
    pub async fn close(mut self) {
        if self.headers.contains(headers::SESSION) {
            let _ = tokio::time::timeout(Duration::from_secs(5), self.send("DELETE", "", "")).await;
        }
    }
}

/// An error's reason if it has one, or else its code.
pub fn describe(error: &Json) -> String {
    let error: serde_json::Value = error.read().unwrap_or_default();
    match error["data"]["reason"].as_str() {
        Some(reason) => reason.to_owned(),
        None => format!("error {}", error["code"]),
    }
}
