//! Lets the OTLP exporter send with mcpq's HTTP client.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use mcpq_http_client::{HttpClient, read_body};
use opentelemetry_http::HttpError;
use tokio::runtime::Handle;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY: usize = 1 << 20;

/// The SDK exports from a thread of its own, which has no runtime. This sends on the process's.
#[derive(Debug)]
pub(crate) struct RuntimeClient {
    client: HttpClient,
    runtime: Handle,
    timeout: Duration,
}

impl RuntimeClient {
    pub(crate) fn new(timeout: Option<Duration>) -> Self {
        Self {
            client: HttpClient::pooled(),
            runtime: Handle::current(),
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
        }
    }
}

#[async_trait]
impl opentelemetry_http::HttpClient for RuntimeClient {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let client = self.client.clone();
        let timeout = self.timeout;
        let exchange = async move {
            let (parts, body) = client.send(request.map(Full::new)).await?.into_parts();
            let body = read_body(body, MAX_REPLY).await?.ok_or("the collector's reply is too large")?;
            Ok(Response::from_parts(parts, body))
        };
        self.runtime.spawn(async move { tokio::time::timeout(timeout, exchange).await? }).await?
    }
}
