//! The HTTP client of the commands that talk to a running gateway.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

use crate::error::Error;

pub(crate) const MAX_BODY: usize = 256 << 20;

#[derive(Clone)]
pub(crate) struct Client(hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

/// A request that got no response.
#[derive(Debug, thiserror::Error)]
#[error("cannot reach {host}: {cause}")]
pub(crate) struct Unanswered {
    host: String,
    cause: String,
    pub(crate) may_have_arrived: bool,
}

impl Client {
    pub(crate) fn new() -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(Duration::from_secs(10)));
        let tls = HttpsConnectorBuilder::new().with_tls_config(mcpq_telemetry::tls_config());
        let mut builder = hyper_util::client::legacy::Client::builder(TokioExecutor::new());
        // With a new connection for each request, one that cannot connect has certainly not arrived.
        builder.pool_max_idle_per_host(0);
        Self(builder.build(tls.https_or_http().enable_http1().wrap_connector(tcp)))
    }

    pub(crate) async fn send(
        &self,
        method: Method,
        uri: &Uri,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Incoming>, Unanswered> {
        let mut request = Request::new(Full::new(body));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, uri.clone(), headers);
        self.0.request(request).await.map_err(|error| {
            let causes =
                std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
            let host = format!(
                "{}{}",
                uri.host().unwrap_or_default(),
                uri.port().map(|port| format!(":{port}")).unwrap_or_default()
            );
            Unanswered {
                host,
                cause: causes.last().map(ToString::to_string).unwrap_or_default(),
                may_have_arrived: !error.is_connect(),
            }
        })
    }
}

pub(crate) async fn read(response: Response<Incoming>) -> Result<Bytes, Error> {
    Ok(Limited::new(response.into_body(), MAX_BODY).collect().await.map_err(Error::failed)?.to_bytes())
}
