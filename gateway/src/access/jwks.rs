//! An issuer's public keys: cached, and fetched again when they grow old or a token names a new one.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk, PublicKeyUse};
use mcpq_protocol::{Error, Failure, Reason};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::Instant;
use url::Url;

const LIFE: Duration = Duration::from_secs(300);
/// However many unknown keys are named, the issuer is asked no more often than this.
const PACE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);

type Keys = Vec<(Option<String>, DecodingKey)>;

#[derive(Default)]
pub(super) struct KeySet {
    /// With when they were fetched. While the issuer is away, the last known keys stay in use.
    keys: Mutex<Option<(Keys, Instant)>>,
    /// Held while fetching. Holds when the last try began.
    tried: tokio::sync::Mutex<Option<Instant>>,
}

impl KeySet {
    /// The keys that a token with this `kid` may be signed with.
    pub(super) async fn find(&self, url: &Url, kid: Option<&str>) -> Result<Vec<DecodingKey>, Error> {
        let known = || {
            let keys = self.keys.lock();
            let (keys, fetched) = keys.as_ref()?;
            let fitting = keys
                .iter()
                .filter(|(id, _)| kid.is_none() || id.as_deref() == kid)
                .map(|(_, key)| key.clone());
            Some((fitting.collect::<Vec<_>>(), fetched.elapsed() < LIFE))
        };
        let (asked, before) = (Instant::now(), known().filter(|(keys, _)| !keys.is_empty()));
        let tried = match before {
            Some((keys, true)) => return Ok(keys),
            // One request renews them, and the others do not wait for it.
            Some(_) => self
                .tried
                .try_lock()
                .ok()
                .filter(|tried| tried.is_none_or(|tried| tried.elapsed() > 30 * PACE)),
            None => Some(self.tried.lock().await),
        };
        if let Some(mut tried) = tried.filter(|tried| tried.is_none_or(|tried| tried < asked)) {
            tokio::time::sleep_until(tried.map_or(asked, |tried| tried + PACE)).await;
            *tried = Some(Instant::now());
            match tokio::time::timeout(PATIENCE, fetch(url)).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(keys) => *self.keys.lock() = Some((keys, Instant::now())),
                Err(cause) => tracing::warn!(%cause, "the JWKS cannot be fetched"),
            }
        }
        known().map(|(keys, _)| keys).ok_or_else(|| {
            Failure::not_run(Reason::Unavailable, "the issuer's keys cannot be fetched").into()
        })
    }
}

async fn fetch(url: &Url) -> Result<Keys, Box<dyn std::error::Error + Send + Sync>> {
    let tls = hyper_rustls::HttpsConnectorBuilder::new().with_tls_config(mcpq_telemetry::tls_config());
    let client = Client::builder(TokioExecutor::new())
        .build::<_, Empty<Bytes>>(tls.https_or_http().enable_http1().build());
    let response = client.get(url.as_str().parse()?).await?;
    let status = response.status();
    let body: Value =
        serde_json::from_slice(&Limited::new(response.into_body(), 1 << 20).collect().await?.to_bytes())
            .unwrap_or_default();
    // One key of an unknown kind must not take the others away.
    let keys =
        body["keys"].as_array().ok_or_else(|| format!("HTTP {status}, and no `keys`"))?.iter().filter_map(
            |key| {
                let key: Jwk = serde_json::from_value(key.clone()).ok()?;
                let signs = key.common.public_key_use != Some(PublicKeyUse::Encryption)
                    && !matches!(key.algorithm, AlgorithmParameters::OctetKey(_));
                Some((key.common.key_id.clone(), DecodingKey::from_jwk(&key).ok().filter(|_| signs)?))
            },
        );
    Ok(keys.collect())
}
