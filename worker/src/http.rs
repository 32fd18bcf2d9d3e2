//! The HTTP client for remote sources.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use tower::Service;

use crate::instance::{Broken, Stage};
use crate::pool::{Connection, Pool};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct HttpClient {
    connector: HttpsConnector<HttpConnector>,
    pool: Arc<Pool>,
}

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
        Self { connector, pool: Arc::default() }
    }

    pub(crate) async fn send(&self, mut request: Request<Full<Bytes>>) -> Result<Response<Incoming>, Broken> {
        // Many servers answer 411 to a bodiless POST that does not say so.
        if request.body().is_end_stream()
            && matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH)
        {
            request.headers_mut().insert(CONTENT_LENGTH, 0.into());
        }
        let target = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        let uri = std::mem::replace(request.uri_mut(), target);
        loop {
            let (mut connection, is_new) = match self.pool.take(&uri) {
                Some(kept) => (kept, false),
                None => (Box::pin(self.connect(&uri)).await.map_err(|error| unsent(&*error))?, true),
            };
            request.headers_mut().entry(HOST).or_insert_with(|| connection.host.clone());
            let mut error = match connection.sender.try_send_request(request).await {
                Ok(response) => {
                    self.pool.give_back(connection);
                    return Ok(response);
                }
                Err(error) => error,
            };
            // hyper returns a request of which it has written nothing.
            request = match error.take_message() {
                Some(_) if is_new => return Err(unsent(error.error())),
                Some(request) => request,
                None => return Err(cut_off(error.error())),
            };
        }
    }

    async fn connect(&self, uri: &Uri) -> Result<Box<Connection>, tower::BoxError> {
        let host = HeaderValue::try_from(
            uri.authority().and_then(|it| it.as_str().rsplit('@').next()).unwrap_or_default(),
        )?;
        let stream = self.connector.clone().call(uri.clone()).await?;
        let (mut sender, driver) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(driver);
        sender.ready().await?;
        Ok(Box::new(Connection { origin: uri.clone(), host, sender }))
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

fn unsent(error: &dyn Error) -> Broken {
    Broken::new(Stage::Unsent, format!("cannot connect: {}", root_cause(error)))
}

fn cut_off(error: &dyn Error) -> Broken {
    Broken::new(Stage::Sent, format!("the connection broke: {}", root_cause(error)))
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
