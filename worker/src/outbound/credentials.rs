//! The headers that prove who is calling a remote source: static ones, an OAuth token, the caller's own.

use std::time::Duration;

use base64::Engine;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use mcpq_config::OAuth;
use mcpq_http_client::{HttpClient, read_body};
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::error::{ErrorKind, SourceError};

const TOKEN_PATIENCE: Duration = Duration::from_secs(15);
/// For an issuer that does not say.
const DEFAULT_LIFE: u64 = 3600;

/// One for each server, shared by its instances, so that they share a token.
pub(crate) struct Credentials {
    headers: HeaderMap,
    oauth: Option<OAuth>,
    takes_callers_own: bool,
    /// With the time at which to get a new one.
    token: Mutex<Option<(HeaderValue, Instant)>>,
}

impl Credentials {
    pub(crate) fn new(settings: Option<&mcpq_config::Credentials>) -> Self {
        let mcpq_config::Credentials { mut headers, oauth, forward_headers, .. } =
            settings.cloned().unwrap_or_default();
        headers
            .entry(USER_AGENT)
            .or_insert(HeaderValue::from_static(concat!("mcpq/", env!("CARGO_PKG_VERSION"))));
        Self { headers, oauth, takes_callers_own: !forward_headers.is_empty(), token: Mutex::default() }
    }

    /// Whether callers may bring credentials of their own.
    pub(crate) fn takes_callers_own(&self) -> bool {
        self.takes_callers_own
    }

    /// Sends the request that `build` makes, with the credentials. A token that is refused is replaced,
    /// and the request sent once more.
    pub(crate) async fn send(
        &self,
        client: &HttpClient,
        forwarded: &[(String, String)],
        build: impl Fn() -> Request<Full<bytes::Bytes>>,
    ) -> Result<Response<Incoming>, SourceError> {
        let oauth =
            self.oauth.as_ref().filter(|_| forwarded.iter().all(|(name, _)| name != AUTHORIZATION.as_str()));
        let mut refused = None;
        loop {
            let token = match oauth {
                Some(oauth) => Some(Box::pin(self.token(oauth, client, refused.as_ref())).await?),
                None => None,
            };
            let mut request = build();
            let headers = request.headers_mut();
            self.headers.iter().for_each(|(name, value)| drop(headers.insert(name, value.clone())));
            token.clone().map(|token| headers.insert(AUTHORIZATION, token));
            for (name, value) in forwarded {
                HeaderName::try_from(name)
                    .ok()
                    .zip(HeaderValue::try_from(value).ok())
                    .map(|(name, value)| headers.insert(name, value));
            }
            let response = client.send(request).await?;
            if response.status() != StatusCode::UNAUTHORIZED || token.is_none() || refused.is_some() {
                return Ok(response);
            }
            refused = token;
        }
    }

    async fn token(
        &self,
        oauth: &OAuth,
        client: &HttpClient,
        refused: Option<&HeaderValue>,
    ) -> Result<HeaderValue, SourceError> {
        let mut cached = self.token.lock().await;
        if let Some((token, _)) =
            cached.as_ref().filter(|(token, renewal)| Instant::now() < *renewal && Some(token) != refused)
        {
            return Ok(token.clone());
        }
        let fetched = tokio::time::timeout(TOKEN_PATIENCE, fetch(oauth, client))
            .await
            .unwrap_or_else(|_| Err("it does not answer".into()));
        let (token, life) = fetched.map_err(|cause| {
            SourceError::new(ErrorKind::Unsent, format!("no token from the OAuth issuer: {cause}"))
        })?;
        Ok(cached.insert((token, Instant::now() + life.mul_f64(0.8))).0.clone())
    }
}

pub(crate) fn basic(user: &[u8], password: &[u8]) -> Option<HeaderValue> {
    HeaderValue::try_from(format!(
        "Basic {}",
        base64::engine::general_purpose::STANDARD.encode([user, password].join(&b':'))
    ))
    .ok()
}

/// Follows no redirect, since that would take the secret along.
async fn fetch(oauth: &OAuth, client: &HttpClient) -> Result<(HeaderValue, Duration), String> {
    let (id, secret) = (&oauth.client_id, oauth.client_secret.expose());
    let in_body = [("client_id", id), ("client_secret", secret)].into_iter().filter(|_| oauth.secret_in_body);
    let form = Serializer::new(String::new())
        .append_pair("grant_type", "client_credentials")
        .extend_pairs(&oauth.parameters)
        .extend_pairs(in_body)
        .finish();
    let request = Request::post(oauth.token_url.as_str())
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
        .header(ACCEPT, "application/json");
    let mut request = request.body(Full::from(form)).map_err(|cause| cause.to_string())?;
    let [id, secret] = [id, secret].map(|part| byte_serialize(part.as_bytes()).collect::<String>());
    request.headers_mut().extend(
        basic(id.as_bytes(), secret.as_bytes())
            .filter(|_| !oauth.secret_in_body)
            .map(|it| (AUTHORIZATION, it)),
    );

    let response = client.send(request).await.map_err(|error| error.to_string())?;
    let status = response.status();
    let body = read_body(response.into_body(), 1 << 20).await.map_err(|error| error.to_string())?;
    let body: Value = serde_json::from_slice(&body.unwrap_or_default()).unwrap_or_default();
    let token =
        body["access_token"].as_str().and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
    let life = body["expires_in"]
        .as_u64()
        .or_else(|| body["expires_in"].as_str()?.parse().ok())
        .unwrap_or(DEFAULT_LIFE);
    token
        .map(|token| (token, Duration::from_secs(life.min(24 * DEFAULT_LIFE))))
        .ok_or_else(|| format!("it answered HTTP {status}"))
}
