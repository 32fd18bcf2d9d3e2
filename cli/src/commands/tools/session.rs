//! A session with a running gateway, or with one that is started just for this command.

use std::sync::Arc;
use std::time::Duration;

use mcpq_bus::{Memory, Token};
use mcpq_config::{Access, Auth, Config, Key, Scope, Secret, Selection, Shutdown};
use mcpq_gateway::Gateway;
use mcpq_protocol::{
    Id, Json, Message, Notification, Object, Request, Response, Revision, meta, method, sha256,
};
use mcpq_telemetry::Telemetry;
use mcpq_worker::{Toolbox, Worker};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::prompt;
use crate::client::McpClient;
use crate::error::Error;
use crate::node::demo;
use crate::settings::{CommonFlags, setup};
use crate::terminal::printable;

const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Source {
    /// A running gateway, such as http://127.0.0.1:8080/mcp [default: start the servers of the configuration]
    #[arg(long, env = "MCPQ_URL")]
    url: Option<String>,
    /// May be repeated
    #[arg(long, env = "MCPQ_HEADER", value_name = "NAME: VALUE", hide_env_values = true)]
    header: Vec<String>,
}

pub(crate) struct Session {
    client: McpClient,
    local: Option<(Worker, AbortOnDropHandle<()>)>,
}

impl Source {
    pub(super) async fn open(
        self,
        flags: &CommonFlags,
        mut toolboxes: Vec<Toolbox>,
    ) -> Result<Session, Error> {
        if let Some(url) = &self.url {
            return Session::greet(McpClient::new(url, &self.header, Duration::ZERO)?, None).await;
        }
        let files = setup::files(flags);
        toolboxes.extend((files.is_empty() && toolboxes.is_empty()).then(demo::toolbox));
        Session::local(setup::load(&files, &Scope::Worker { only: Vec::new() })?, toolboxes, self.header)
            .await
    }
}

impl Session {
    pub(crate) async fn local(
        mut config: Config,
        toolboxes: Vec<Toolbox>,
        mut headers: Vec<String>,
    ) -> Result<Self, Error> {
        // The port is open for a moment, to this process alone.
        let (key, access) =
            (Token::random().to_string(), Access { own: Selection::default(), toolsets: None });
        config.auth = Auth {
            keys: vec![Key {
                name: "local".into(),
                sha256: Secret::new(sha256(key.as_bytes())),
                expires: None,
                access,
            }],
            jwt: None,
        };
        headers.push(format!("X-API-Key: {key}"));
        let (bus, telemetry) = (Memory::new(config.gateway.session_idle).join(), Telemetry::default());
        let listener = TcpListener::bind("127.0.0.1:0").await.map_err(Error::failed)?;
        let client = McpClient::new(
            &format!("http://{}/mcp", listener.local_addr().map_err(Error::failed)?),
            &headers,
            Duration::ZERO,
        )?;
        let (gateway, worker) = (
            Arc::new(Gateway::start(bus.clone(), &telemetry, &config)),
            Worker::start(bus, telemetry, &config, toolboxes),
        );
        let serving = AbortOnDropHandle::new(tokio::spawn(async move {
            gateway.serve(listener, std::future::pending::<Shutdown>()).await
        }));
        worker.started().await;
        Self::greet(client, Some((worker, serving))).await
    }

    async fn greet(client: McpClient, local: Option<(Worker, AbortOnDropHandle<()>)>) -> Result<Self, Error> {
        let capabilities = if prompt::is_possible() { json!({ "elicitation": {} }) } else { json!({}) };
        // In this revision bad arguments are an error, which tells them from a tool's own failure.
        let hello = json!({ "protocolVersion": Revision::V2025_06_18, "capabilities": capabilities, "clientInfo": meta::implementation() });
        let session = Self { client, local };
        session.request(method::INITIALIZE, Json::of(&hello)).await.map_err(failure)?;
        session
            .client
            .send(
                &Message::Notification(Notification { method: method::INITIALIZED.into(), params: None }),
                &drop,
            )
            .await;
        Ok(session)
    }

    /// Fails if a server that was started for this command has not come up.
    pub(super) fn check_servers(&self) -> Result<(), Error> {
        match self.local.iter().flat_map(|(worker, _)| worker.unready()).next() {
            Some(server) => {
                Err(Error::Unreached(format!("{server} did not start; `mcpq check --connect` says why")))
            }
            None => Ok(()),
        }
    }

    pub(crate) async fn close(self) {
        self.client.close().await;
        if let Some((worker, _serving)) = self.local {
            worker.drain(Duration::ZERO).await;
        }
    }

    pub(crate) async fn tools(&self) -> Result<Vec<Value>, Error> {
        let (mut tools, mut params) = (Vec::new(), json!({}));
        loop {
            let mut page: Value = self
                .request("tools/list", Json::of(&params))
                .await
                .map_err(failure)?
                .read()
                .unwrap_or_default();
            tools.append(page["tools"].as_array_mut().unwrap_or(&mut Vec::new()));
            if page["nextCursor"].is_null() || page["nextCursor"] == params["cursor"] {
                return Ok(tools);
            }
            params["cursor"] = page["nextCursor"].take();
        }
    }

    /// A tool's input schema, or nothing where there is nobody to prompt.
    pub(super) async fn schema_to_prompt_for(&self, name: &str) -> Result<Value, Error> {
        let tools = if prompt::is_possible() { self.tools().await? } else { Vec::new() };
        Ok(tools
            .into_iter()
            .find(|tool| tool["name"] == name)
            .map(|mut tool| tool["inputSchema"].take())
            .unwrap_or_default())
    }

    /// Shows progress and log lines on standard error, and puts the server's questions to the user.
    pub(super) async fn request(&self, method: &str, params: Json) -> Result<Json, Json> {
        self.request_as(&Id::string(&Token::random().to_string()), method, params).await
    }

    /// Calls a tool. `None` if the user interrupts it, which cancels it.
    pub(super) async fn call(&self, params: Json) -> Option<Result<Json, Json>> {
        let id = Id::string(&Token::random().to_string());
        let mut call = std::pin::pin!(self.request_as(&id, method::CALL_TOOL, params));
        tokio::select! {
            biased;
            Ok(()) = tokio::signal::ctrl_c() => {}
            response = &mut call => return Some(response),
        }
        let params = Some(Json::of(&json!({ "requestId": id })));
        let cancel = Message::Notification(Notification { method: method::CANCELLED.into(), params });
        let _ = tokio::time::timeout(CANCEL_TIMEOUT, self.client.send(&cancel, &drop)).await;
        None
    }

    async fn request_as(&self, id: &Id, method: &str, params: Json) -> Result<Json, Json> {
        let request =
            Message::Request(Request { id: id.clone(), method: method.into(), params: Some(params) });
        let (sender, mut messages) = mpsc::unbounded_channel();
        let send = async move { self.client.send(&request, &|message| drop(sender.send(message))).await };
        let receive = async {
            while let Some(message) = messages.recv().await {
                match message {
                    Message::Response(response) => return response.body,
                    Message::Notification(notification) => show(&notification),
                    Message::Request(question) => self.client.send(&answer(question).await, &drop).await,
                }
            }
            Err(Json::of(&json!({ "message": "there was no answer" })))
        };
        tokio::join!(send, receive).1
    }
}

fn failure(error: Json) -> Error {
    Error::Unreached(printable(&Object::or_empty(Some(&error)).string("message").unwrap_or_default()))
}

fn show(notification: &Notification) {
    let params: Value = notification.params.as_ref().and_then(Json::read).unwrap_or_default();
    let text = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| if value.is_null() { String::new() } else { value.to_string() }, String::from)
    };
    let line = match &*notification.method {
        method::PROGRESS if params["total"].is_null() => {
            format!("[{}] {}", params["progress"], text(&params["message"]))
        }
        method::PROGRESS => {
            format!("[{}/{}] {}", params["progress"], params["total"], text(&params["message"]))
        }
        method::LOG => format!("[{}] {}", text(&params["level"]), text(&params["data"])),
        _ => return,
    };
    eprintln!("{}", printable(line.trim_end()));
}

async fn answer(Request { id, params, .. }: Request) -> Message {
    let form = tokio::task::spawn_blocking(move || {
        let params: Value = params.and_then(|it| it.read()).unwrap_or_default();
        params["message"]
            .as_str()
            .unwrap_or_default()
            .lines()
            .for_each(|line| eprintln!("{}", printable(line)));
        let mut content = Object::default();
        prompt::fill_all(&params["requestedSchema"], &mut content).ok()?;
        // A form with nothing to fill in is still a question.
        Some(match !content.is_empty() || prompt::confirm().ok()? {
            true => json!({ "action": "accept", "content": content }),
            false => json!({ "action": "decline" }),
        })
    });
    let result = form.await.ok().flatten().unwrap_or(json!({ "action": "cancel" }));
    Message::Response(Response { id: Some(id), body: Ok(Json::of(&result)) })
}
