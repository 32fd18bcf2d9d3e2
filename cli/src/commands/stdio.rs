//! `mcpq stdio`: a gateway, for a client that only launches processes.

use std::collections::HashMap;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::message::{Body, Malformed};
use mcpq_protocol::{Message, Notification, Object, Response, method};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::task::{AbortHandle, JoinSet};

use crate::client::McpClient;
use crate::error::Error;

/// How long to go on trying while no gateway can be reached.
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long requests may take to finish once standard input has ended.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[group(id = "stdio")]
pub(crate) struct Args {
    /// Such as http://127.0.0.1:8080/mcp
    #[arg(long, env = "MCPQ_URL")]
    url: String,
    /// May be repeated
    #[arg(long, env = "MCPQ_HEADER", value_name = "NAME: VALUE", hide_env_values = true)]
    header: Vec<String>,
}

impl Args {
    pub(crate) async fn run(self) -> Result<ExitCode, Error> {
        let mut bridge = Bridge::new(McpClient::new(&self.url, &self.header, RETRY_TIMEOUT)?);
        let mut lines = BufReader::new(tokio::io::stdin()).split(b'\n');
        while let Some(line) = lines.next_segment().await.map_err(Error::failed)? {
            bridge.forget_finished();
            for message in parse_line(&line) {
                match message {
                    Ok(message) => bridge.forward(message).await,
                    Err(Malformed { id, error }) => {
                        write(Message::Response(Response { id, body: Err(error.to_json()) }));
                    }
                }
            }
        }
        bridge.close().await;
        Ok(ExitCode::SUCCESS)
    }
}

/// Passes messages to the gateway, and writes all that comes back to standard output.
struct Bridge {
    client: Arc<McpClient>,
    requests: JoinSet<()>,
    /// The tasks in `requests`, by request id.
    in_flight: HashMap<String, AbortHandle>,
    /// The task that reads the session's own stream, once the handshake is over.
    listener: JoinSet<()>,
}

impl Bridge {
    fn new(client: McpClient) -> Self {
        Self {
            client: Arc::new(client),
            requests: JoinSet::new(),
            in_flight: HashMap::new(),
            listener: JoinSet::new(),
        }
    }

    fn forget_finished(&mut self) {
        while self.requests.try_join_next().is_some() {}
        self.in_flight.retain(|_, task| !task.is_finished());
    }

    /// Requests run side by side. The handshake, notifications and responses keep their order.
    async fn forward(&mut self, message: Message) {
        if let Message::Request(request) = &message
            && request.method != method::INITIALIZE
        {
            let id = request.id.as_str().to_owned();
            let client = self.client.clone();
            let task = self.requests.spawn(async move { client.send(&message, &write).await });
            self.in_flight.insert(id, task);
            return;
        }
        self.client.send(&message, &write).await;
        if let Message::Notification(notification) = &message {
            self.act_on(notification);
        }
    }

    fn act_on(&mut self, notification: &Notification) {
        match notification.method.as_str() {
            method::INITIALIZED if self.listener.is_empty() => {
                let client = self.client.clone();
                self.listener.spawn(async move { client.listen(&write).await });
            }
            // In the stateless era, closing its stream is what cancels a request.
            method::CANCELLED => {
                let params = Object::or_empty(notification.params.as_ref());
                if let Some(id) = params.raw("requestId")
                    && let Some(task) = self.in_flight.remove(id.get())
                {
                    task.abort();
                }
            }
            _ => {}
        }
    }

    async fn close(self) {
        // A script may close its end as soon as it has written its last request.
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, self.requests.join_all()).await;
        self.client.close().await;
    }
}

fn parse_line(line: &[u8]) -> Vec<Result<Message, Malformed>> {
    match Body::parse(line, usize::MAX) {
        Ok(Body::One(message)) => vec![Ok(message)],
        Ok(Body::Batch(messages)) => messages,
        Err(_) if line.trim_ascii().is_empty() => Vec::new(),
        Err(malformed) => vec![Err(malformed)],
    }
}

/// It blocks while the client is not reading, which holds back the gateway's streams too.
fn write(message: Message) {
    let _ = writeln!(std::io::stdout(), "{}", message.to_line());
}
