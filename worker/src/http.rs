//! The HTTP client for remote sources.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use crate::instance::{Broken, Stage};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Under the 5 s after which Node and uvicorn close an idle connection. A request that crossed such a
/// close could not be told from one that ran.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub(crate) struct HttpClient(Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

impl HttpClient {
    pub(crate) fn new() -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(30)));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(mcpq_telemetry::tls_config())
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        Self(
            Client::builder(TokioExecutor::new())
                .pool_idle_timeout(IDLE_TIMEOUT)
                .pool_timer(TokioTimer::new())
                .build(connector),
        )
    }

    pub(crate) async fn send(&self, mut request: Request<Full<Bytes>>) -> Result<Response<Incoming>, Broken> {
        // Many servers answer 411 to a bodiless POST that does not say so.
        if request.body().is_end_stream()
            && matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH)
        {
            request.headers_mut().insert(http::header::CONTENT_LENGTH, 0.into());
        }
        self.0.request(request).await.map_err(|error| match error.is_connect() {
            true => Broken::new(Stage::Unsent, format!("cannot connect: {}", root_cause(&error))),
            false => cut_off(&error),
        })
    }
}

/// The next piece of a body, or `None` at its end.
pub(crate) async fn next_piece(body: &mut Incoming) -> Result<Option<Bytes>, Broken> {
    let frame = body.frame().await.transpose().map_err(|error| cut_off(&error))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

/// A whole body, or `None` if it is longer than `limit`.
pub(crate) async fn read_body(mut body: Incoming, limit: usize) -> Result<Option<Bytes>, Broken> {
    let expected = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if expected > limit {
        return Ok(None);
    }
    let first = next_piece(&mut body).await?.unwrap_or_default();
    if body.is_end_stream() {
        return Ok(Some(first));
    }
    let mut whole = Vec::with_capacity(expected);
    let mut piece = Some(first);
    while let Some(bytes) = piece {
        if whole.len() + bytes.len() > limit {
            return Ok(None);
        }
        whole.extend_from_slice(&bytes);
        piece = next_piece(&mut body).await?;
    }
    Ok(Some(whole.into()))
}

fn cut_off(error: &dyn Error) -> Broken {
    Broken::new(Stage::Sent, format!("the connection broke: {}", root_cause(error)))
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
