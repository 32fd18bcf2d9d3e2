//! The headers that prove who is calling a remote source: static ones, an OAuth token, the caller's own.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, COOKIE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode};
use http_body_util::Full;
use mcpq_config::OAuth;
use mcpq_http_client::{Body, HttpClient, Identity, InvalidTls, Tls, read_body};
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::error::{ErrorKind, SourceError};
use super::secrets::secrets_in;

const TOKEN_REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_TOKEN_RESPONSE: usize = 1 << 20;
/// For an issuer that does not say.
const DEFAULT_TOKEN_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_TOKEN_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// The share of its lifetime after which a token is replaced.
const RENEW_AFTER: f64 = 0.8;

/// One for each server, shared by its instances, so that they share a token.
pub(crate) struct Credentials {
    headers: HeaderMap,
    oauth: Option<OAuth>,
    takes_callers_own: bool,
    token: Mutex<Option<AccessToken>>,
    tls: Result<Tls, InvalidTls>,
    /// Without the client certificate.
    anonymous_tls: Result<Tls, InvalidTls>,
}

struct AccessToken {
    /// The whole value of `Authorization`.
    header: HeaderValue,
    renew_at: Instant,
}

impl Credentials {
    pub(crate) fn new(settings: Option<&mcpq_config::Credentials>) -> Self {
        let mcpq_config::Credentials { mut headers, oauth, forward_headers, certificates } =
            settings.cloned().unwrap_or_default();
        headers
            .entry(USER_AGENT)
            .or_insert(HeaderValue::from_static(concat!("mcpq/", env!("CARGO_PKG_VERSION"))));
        let trusted = certificates.trusted.as_deref();
        let identity = certificates
            .client
            .as_ref()
            .map(|client| Identity { certificates: client.chain.expose(), key: client.key.expose() });
        Self {
            headers,
            oauth,
            takes_callers_own: !forward_headers.is_empty(),
            token: Mutex::default(),
            tls: Tls::new(trusted, identity),
            anonymous_tls: Tls::new(trusted, None),
        }
    }

    /// A new client for the server, with its certificates.
    pub(crate) fn client(&self) -> Result<HttpClient, SourceError> {
        client_with(&self.tls)
    }

    /// A new client for other origins, which trusts the same and shows no certificate.
    pub(crate) fn anonymous_client(&self) -> Result<HttpClient, SourceError> {
        client_with(&self.anonymous_tls)
    }

    /// The texts that must not be passed on if a server repeats them.
    pub(crate) async fn secrets(&self) -> Vec<String> {
        let token = self.token.lock().await.as_ref().map(|token| token.header.clone());
        let values = self.headers.values().filter(|value| value.is_sensitive()).chain(&token);
        values.flat_map(secrets_in).collect()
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
        build: impl Fn() -> Request<Full<Bytes>>,
    ) -> Result<Response<Body>, SourceError> {
        let caller_authorizes = forwarded.iter().any(|(name, _)| name == AUTHORIZATION.as_str());
        let oauth = if caller_authorizes { None } else { self.oauth.as_ref() };
        let mut refused = None;
        loop {
            let token = match oauth {
                // Boxed, so that it does not enlarge the future of a request without OAuth.
                Some(oauth) => Some(Box::pin(self.token(oauth, client, refused.as_ref())).await?),
                None => None,
            };
            let mut request = build();
            self.add_headers(request.headers_mut(), token.as_ref(), forwarded);
            let response = client.send(request).await?;
            if response.status() != StatusCode::UNAUTHORIZED || token.is_none() || refused.is_some() {
                return Ok(response);
            }
            refused = token;
        }
    }

    /// The token overrides the static headers, and the caller's own override both.
    fn add_headers(
        &self,
        headers: &mut HeaderMap,
        token: Option<&HeaderValue>,
        forwarded: &[(String, String)],
    ) {
        for (name, value) in &self.headers {
            set_header(headers, name.clone(), value.clone());
        }
        if let Some(token) = token {
            headers.insert(AUTHORIZATION, token.clone());
        }
        for (name, value) in forwarded {
            if let Ok(name) = HeaderName::try_from(name)
                && let Ok(value) = HeaderValue::try_from(value)
            {
                set_header(headers, name, value);
            }
        }
    }

    /// The cached token, or a new one if that is old or is the one that was `refused`.
    async fn token(
        &self,
        oauth: &OAuth,
        client: &HttpClient,
        refused: Option<&HeaderValue>,
    ) -> Result<HeaderValue, SourceError> {
        let mut cached = self.token.lock().await;
        if let Some(token) = &*cached
            && Instant::now() < token.renew_at
            && Some(&token.header) != refused
        {
            return Ok(token.header.clone());
        }
        let fetched = tokio::time::timeout(TOKEN_REQUEST_TIMEOUT, fetch_token(oauth, client))
            .await
            .unwrap_or_else(|_| Err("it does not answer".into()));
        let token = fetched.map_err(|cause| {
            SourceError::new(ErrorKind::Unsent, format!("no token from the OAuth issuer: {cause}"))
        })?;
        let header = token.header.clone();
        *cached = Some(token);
        Ok(header)
    }
}

fn client_with(tls: &Result<Tls, InvalidTls>) -> Result<HttpClient, SourceError> {
    let tls = tls.clone().map_err(|cause| SourceError::new(ErrorKind::Refused, cause))?;
    Ok(HttpClient::pooled_with(tls))
}

/// Replaces a header. Of `Cookie`, it replaces only the cookies of the same names.
fn set_header(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    let merged =
        if name == COOKIE { headers.get(COOKIE).and_then(|old| merge_cookies(old, &value)) } else { None };
    headers.insert(name, merged.unwrap_or(value));
}

fn merge_cookies(old: &HeaderValue, new: &HeaderValue) -> Option<HeaderValue> {
    let mut pairs: Vec<&str> = new.to_str().ok()?.split(';').map(str::trim).collect();
    for pair in old.to_str().ok()?.split(';').map(str::trim) {
        if pairs.iter().all(|kept| kept.split('=').next() != pair.split('=').next()) {
            pairs.push(pair);
        }
    }
    pairs.join("; ").try_into().ok()
}

/// The value of `Authorization` for HTTP Basic authentication.
pub(crate) fn basic_auth(user: &[u8], password: &[u8]) -> Option<HeaderValue> {
    let encoded = STANDARD.encode([user, password].join(&b':'));
    HeaderValue::try_from(format!("Basic {encoded}")).ok()
}

/// Follows no redirect, since that would take the secret along.
async fn fetch_token(oauth: &OAuth, client: &HttpClient) -> Result<AccessToken, String> {
    let request = token_request(oauth)?;
    let response = client.send(request).await.map_err(|error| error.to_string())?;
    let status = response.status();
    let body =
        read_body(response.into_body(), MAX_TOKEN_RESPONSE).await.map_err(|error| error.to_string())?;
    let body: Value = serde_json::from_slice(&body.unwrap_or_default()).unwrap_or_default();
    read_token(&body).ok_or_else(|| format!("it answered HTTP {status}"))
}

/// The request of the client credentials grant.
fn token_request(oauth: &OAuth) -> Result<Request<Full<Bytes>>, String> {
    let id = &oauth.client_id;
    let secret = oauth.client_secret.expose();
    let mut form = Serializer::new(String::new());
    form.append_pair("grant_type", "client_credentials").extend_pairs(&oauth.parameters);
    let mut request = Request::post(oauth.token_url.as_str())
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
        .header(ACCEPT, "application/json");
    if oauth.secret_in_body {
        form.append_pair("client_id", id).append_pair("client_secret", secret);
    } else {
        let id: String = byte_serialize(id.as_bytes()).collect();
        let secret: String = byte_serialize(secret.as_bytes()).collect();
        if let Some(authorization) = basic_auth(id.as_bytes(), secret.as_bytes()) {
            request = request.header(AUTHORIZATION, authorization);
        }
    }
    request.body(Full::from(form.finish())).map_err(|cause| cause.to_string())
}

fn read_token(response: &Value) -> Option<AccessToken> {
    let token = response["access_token"].as_str()?;
    let header = HeaderValue::try_from(format!("Bearer {token}")).ok()?;
    let expires_in = &response["expires_in"];
    let seconds = expires_in.as_u64().or_else(|| expires_in.as_str()?.parse().ok());
    let lifetime = seconds.map_or(DEFAULT_TOKEN_LIFETIME, Duration::from_secs).min(MAX_TOKEN_LIFETIME);
    Some(AccessToken { header, renew_at: Instant::now() + lifetime.mul_f64(RENEW_AFTER) })
}
