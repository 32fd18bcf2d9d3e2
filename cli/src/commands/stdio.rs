//! `mcpq stdio`: a gateway, for a client that only launches processes.

use std::collections::HashMap;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use mcpq_protocol::message::{Body, Malformed};
use mcpq_protocol::{Message, Object, Response, method};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::task::{AbortHandle, JoinSet};

use crate::client::McpClient;
use crate::error::Error;

/// How long to go on trying while no gateway can be reached.
const PATIENCE: Duration = Duration::from_secs(30);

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

/// It blocks while the client is not reading, which holds back the gateway's streams too.
fn write(message: Message) {
    let _ = writeln!(std::io::stdout(), "{}", message.to_line());
}

impl Args {
    pub(crate) async fn run(self) -> Result<ExitCode, Error> {
        let client = Arc::new(McpClient::new(&self.url, &self.header, PATIENCE)?);
        let (mut requests, mut listener) = (JoinSet::new(), JoinSet::new());
        let mut open: HashMap<String, AbortHandle> = HashMap::new();
        let mut lines = BufReader::new(tokio::io::stdin()).split(b'\n');
        while let Some(line) = lines.next_segment().await.map_err(Error::failed)? {
            while requests.try_join_next().is_some() {}
            open.retain(|_, request| !request.is_finished());
            let messages = match Body::parse(&line, usize::MAX) {
                Ok(Body::One(message)) => vec![Ok(message)],
                Ok(Body::Batch(messages)) => messages,
                Err(_) if line.trim_ascii().is_empty() => Vec::new(),
                Err(malformed) => vec![Err(malformed)],
            };
            for message in messages {
                let client = client.clone();
                match &message {
                    Err(Malformed { id, error }) => {
                        write(Message::Response(Response { id: id.clone(), body: Err(error.to_json()) }))
                    }
                    Ok(sent @ Message::Request(request)) if request.method != method::INITIALIZE => {
                        let sent = sent.clone();
                        open.insert(
                            request.id.as_str().into(),
                            requests.spawn(async move { client.send(&sent, &write).await }),
                        );
                    }
                    // These keep their order.
                    Ok(sent) => {
                        client.send(sent, &write).await;
                        let Message::Notification(notification) = sent else { continue };
                        let params = Object::or_empty(notification.params.as_ref());
                        match (&*notification.method, params.raw("requestId")) {
                            (method::INITIALIZED, _) if listener.is_empty() => {
                                drop(listener.spawn(async move { client.listen(&write).await }))
                            }
                            // In the stateless era, closing its stream is what cancels a request.
                            (method::CANCELLED, Some(id)) => {
                                open.remove(id.get()).iter().for_each(AbortHandle::abort)
                            }
                            _ => {}
                        }
                    }
                }
            }
        }
        // A script may close its end as soon as it has written its last request.
        let _ = tokio::time::timeout(PATIENCE / 6, requests.join_all()).await;
        client.close().await;
        Ok(ExitCode::SUCCESS)
    }
}
