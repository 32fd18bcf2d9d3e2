//! Sends a request, on a kept connection if there is one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use tower::Service;

use crate::error::Error;
use crate::pool::{Connection, Pool};
use crate::tls::tls_config;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const TCP_KEEPALIVE: Duration = Duration::from_secs(30);

/// An HTTP/1.1 client for `http` and `https` URLs. Clones share their connections.
#[derive(Clone)]
pub struct HttpClient {
    connector: HttpsConnector<HttpConnector>,
    pool: Option<Arc<Pool>>,
}

impl HttpClient {
    /// A client that keeps connections open for the next request.
    pub fn pooled() -> Self {
        Self { pool: Some(Arc::default()), ..Self::unpooled() }
    }

    /// A client that connects for each request, so that none can cross the closing of an idle connection.
    pub fn unpooled() -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(TCP_KEEPALIVE));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls_config())
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        Self { connector, pool: None }
    }

    /// Sends a request whose URI is absolute, and resolves once the head of the response has come.
    pub async fn send(&self, mut request: Request<Full<Bytes>>) -> Result<Response<Incoming>, Error> {
        // Many servers answer 411 to a bodiless POST that does not say so.
        if request.body().is_end_stream()
            && matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH)
        {
            request.headers_mut().insert(CONTENT_LENGTH, 0.into());
        }
        let target = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        let uri = std::mem::replace(request.uri_mut(), target);
        loop {
            let kept = self.pool.as_ref().and_then(|pool| pool.take(&uri));
            let is_new = kept.is_none();
            let mut connection = match kept {
                Some(connection) => connection,
                // Boxed, so that a TLS handshake does not enlarge the future of every request.
                None => Box::pin(self.connect(&uri)).await.map_err(|error| Error::unsent(&*error))?,
            };
            request.headers_mut().entry(HOST).or_insert_with(|| connection.host.clone());
            let mut error = match connection.sender.try_send_request(request).await {
                Ok(response) => {
                    if let Some(pool) = &self.pool {
                        pool.give_back(connection);
                    }
                    return Ok(response);
                }
                Err(error) => error,
            };
            // hyper returns a request of which it has written nothing.
            request = match error.take_message() {
                Some(_) if is_new => return Err(Error::unsent(error.error())),
                Some(request) => request,
                None => return Err(Error::interrupted(error.error())),
            };
        }
    }

    async fn connect(&self, uri: &Uri) -> Result<Box<Connection>, tower::BoxError> {
        let host_and_port = uri.authority().and_then(|authority| authority.as_str().rsplit('@').next());
        let host = HeaderValue::try_from(host_and_port.unwrap_or_default())?;
        let stream = self.connector.clone().call(uri.clone()).await?;
        let (mut sender, driver) = hyper::client::conn::http1::handshake(stream).await?;
        // It ends when the sender and the last response's body have been dropped.
        tokio::spawn(driver);
        sender.ready().await?;
        Ok(Box::new(Connection { origin: uri.clone(), host, sender }))
    }
}

impl std::fmt::Debug for HttpClient {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("HttpClient").field("pooled", &self.pool.is_some()).finish_non_exhaustive()
    }
}
