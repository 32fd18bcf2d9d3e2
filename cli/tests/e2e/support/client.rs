//! An MCP client that shows everything: statuses, headers, event ids and raw bytes.

use std::cell::Cell;
use std::collections::VecDeque;

use mcpq_loadtests::http::{Connection, request};
use mcpq_loadtests::rig::PATIENCE;
use mcpq_protocol::sse::{Decoder, Event};

use super::{Value, json, with};

const ACCEPT: &str = "accept: application/json, text/event-stream\r\n";

#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) urls: Vec<String>,
    turn: Cell<usize>,
    /// Whole header lines.
    pub(crate) headers: String,
    /// Set in the stateless era.
    pub(crate) meta: Option<Value>,
    pub(crate) capabilities: Value,
    /// The result of `initialize`.
    pub(crate) greeting: Value,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    connection: Connection,
    decoder: Option<Decoder>,
    events: VecDeque<Event>,
    pub(crate) last_event: Option<String>,
}

impl Client {
    pub(crate) fn new(urls: Vec<String>) -> Self {
        let capabilities = json!({ "sampling": {}, "elicitation": {}, "roots": {} });
        Self {
            urls,
            turn: Cell::new(0),
            headers: String::new(),
            meta: None,
            capabilities,
            greeting: Value::Null,
        }
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    pub(crate) fn declaring(self, capabilities: Value) -> Self {
        Self { capabilities, ..self }
    }

    /// The same client, on one gateway only.
    pub(crate) fn on(&self, gateway: usize) -> Self {
        Self { urls: vec![self.urls[gateway].clone()], ..self.clone() }
    }

    pub(crate) async fn initialize(mut self, revision: &str) -> Self {
        self.headers += ACCEPT;
        let params = json!({ "protocolVersion": revision, "capabilities": self.capabilities, "clientInfo": { "name": "test", "version": "1" } });
        let reply = self.start("initialize", params).await;
        let session =
            reply.header("mcp-session-id").unwrap_or_else(|| panic!("initialize gave {}", reply.status));
        self.greeting = reply.response().await["result"].take();
        self = self.header("mcp-session-id", &session).header("mcp-protocol-version", revision);
        assert_eq!(self.notify("notifications/initialized", json!({})).await, 202);
        self
    }

    pub(crate) fn stateless(mut self) -> Self {
        let revision = "2026-07-28";
        self.headers += ACCEPT;
        self.meta = Some(
            json!({ "io.modelcontextprotocol/protocolVersion": revision, "io.modelcontextprotocol/clientCapabilities": self.capabilities }),
        );
        self.header("mcp-protocol-version", revision)
    }

    /// Sends a request to the next gateway, without waiting for a response.
    pub(crate) async fn write(&self, method: &str, headers: &str, body: &str) -> Connection {
        let url = self.urls[self.turn.replace(self.turn.get() + 1) % self.urls.len()].parse().unwrap();
        let mut connection = Connection::open(&url).await.unwrap();
        connection
            .write(request(method, &url, &[&self.headers, headers].concat(), body).as_bytes())
            .await
            .unwrap();
        connection
    }

    pub(crate) async fn send(&self, method: &str, headers: &str, body: &str) -> Reply {
        Reply::read(self.write(method, headers, body).await).await
    }

    pub(crate) async fn get(&self) -> Reply {
        self.send("GET", "", "").await
    }

    pub(crate) async fn post(&self, body: impl ToString) -> Reply {
        self.send("POST", "", &body.to_string()).await
    }

    /// Sends a request whose id and progress token are both 1.
    pub(crate) async fn begin(&self, method: &str, mut params: Value) -> Connection {
        let mut headers = String::new();
        let meta = with(json!({ "progressToken": 1 }), self.meta.clone().unwrap_or(json!({})));
        params["_meta"] = with(meta, params.get("_meta").cloned().unwrap_or(json!({})));
        if self.meta.is_some() {
            let name = ["name", "uri", "taskId"].into_iter().find_map(|key| params[key].as_str());
            headers = format!(
                "mcp-method: {method}\r\n{}",
                name.map(|name| format!("mcp-name: {name}\r\n")).unwrap_or_default()
            );
        }
        self.write(
            "POST",
            &headers,
            &json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }).to_string(),
        )
        .await
    }

    pub(crate) async fn start(&self, method: &str, params: Value) -> Reply {
        Reply::read(self.begin(method, params).await).await
    }

    pub(crate) async fn request(&self, method: &str, params: Value) -> Value {
        self.start(method, params).await.response().await
    }

    pub(crate) async fn start_call(&self, tool: &str, arguments: Value) -> Reply {
        self.start("tools/call", json!({ "name": tool, "arguments": arguments })).await
    }

    pub(crate) async fn call(&self, tool: &str, arguments: Value) -> Value {
        self.start_call(tool, arguments).await.response().await
    }

    /// Calls a tool whose text is JSON.
    pub(crate) async fn call_json(&self, tool: &str, arguments: Value) -> Value {
        serde_json::from_str(text(&self.call(tool, arguments).await)).unwrap()
    }

    pub(crate) async fn tools(&self) -> Vec<String> {
        let list = self.request("tools/list", json!({})).await;
        let tools = list["result"]["tools"].as_array().unwrap_or_else(|| panic!("{list}"));
        tools.iter().map(|tool| tool["name"].as_str().unwrap().into()).collect()
    }

    pub(crate) async fn has_tool(&self, name: &str) -> bool {
        self.tools().await.iter().any(|tool| tool == name)
    }

    pub(crate) async fn notify(&self, method: &str, params: Value) -> u16 {
        let reply = self.post(json!({ "jsonrpc": "2.0", "method": method, "params": params })).await;
        let status = reply.status;
        assert!(status != 202 || reply.body().await.is_empty());
        status
    }

    pub(crate) async fn answer(&self, question: &Value, result: Value) {
        assert_eq!(
            self.post(json!({ "jsonrpc": "2.0", "id": question["id"], "result": result })).await.status,
            202
        );
    }

    pub(crate) async fn resume(&self, broken: &Reply) -> Reply {
        self.send("GET", &format!("last-event-id: {}\r\n", broken.last_event.as_ref().unwrap()), "").await
    }
}

impl Reply {
    pub(crate) async fn read(mut connection: Connection) -> Self {
        let status =
            tokio::time::timeout(PATIENCE, connection.status()).await.expect("a response in time").unwrap();
        let decoder = (connection.header("content-type") == Some("text/event-stream"))
            .then(|| Decoder::new(usize::MAX));
        Self { status, connection, decoder, events: VecDeque::new(), last_event: None }
    }

    pub(crate) fn header(&self, name: &str) -> Option<String> {
        self.connection.header(name).map(String::from)
    }

    pub(crate) async fn body(mut self) -> String {
        String::from_utf8(tokio::time::timeout(PATIENCE, self.connection.rest()).await.unwrap().unwrap())
            .unwrap()
    }

    /// The next piece of the body as it is.
    pub(crate) async fn piece(&mut self) -> String {
        String::from_utf8(self.connection.piece().await.unwrap().unwrap().into()).unwrap()
    }

    /// The next event of any kind, or `None` once the stream has ended or broken.
    pub(crate) async fn event(&mut self) -> Option<Event> {
        let read = async {
            let Some(decoder) = &mut self.decoder else {
                return Some(Event {
                    data: self.connection.rest().await.ok().filter(|body| !body.is_empty())?,
                    ..Event::default()
                });
            };
            while self.events.is_empty() {
                decoder.feed(self.connection.piece().await.ok()??, &mut self.events).unwrap();
            }
            self.events.pop_front()
        };
        let event = tokio::time::timeout(PATIENCE, read).await.expect("an event in time")?;
        self.last_event = event.id.clone().or(self.last_event.take());
        Some(event)
    }

    pub(crate) async fn try_next(&mut self) -> Option<Value> {
        loop {
            if let Some(event) = Some(self.event().await?).filter(Event::is_message) {
                return Some(serde_json::from_slice(&event.data).unwrap());
            }
        }
    }

    pub(crate) async fn next(&mut self) -> Value {
        self.try_next().await.unwrap_or_else(|| panic!("the reply ended, with status {}", self.status))
    }

    /// Every message up to the end.
    pub(crate) async fn messages(mut self) -> Vec<Value> {
        let mut messages = Vec::new();
        while let Some(message) = self.try_next().await {
            messages.push(message);
        }
        messages
    }

    /// The one response, which must be the last message.
    pub(crate) async fn response(self) -> Value {
        let mut messages = self.messages().await;
        let last = messages.pop().expect("a response");
        assert!(
            last.get("method").is_none() && messages.iter().all(|it| it.get("method").is_some()),
            "{messages:?} {last}"
        );
        last
    }
}

/// The text of a successful tool result.
#[track_caller]
pub(crate) fn text(response: &Value) -> &str {
    let text =
        response["result"]["content"][0]["text"].as_str().filter(|_| response["result"]["isError"] != true);
    text.unwrap_or_else(|| panic!("no text in {response}"))
}

/// The reason of one of mcpq's own errors, and whether the tool may have run.
#[track_caller]
pub(crate) fn reason(response: &Value) -> (&str, bool) {
    let data = &response["error"]["data"];
    data["reason"]
        .as_str()
        .zip(data["may_have_run"].as_bool())
        .unwrap_or_else(|| panic!("no reason in {response}"))
}
