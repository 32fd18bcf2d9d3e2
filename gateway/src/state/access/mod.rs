//! Finds out who is calling, from an API key or a JWT.

mod jwks;
mod jwt;
pub(crate) mod metadata;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwap;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use mcpq_config::{Auth, Jwt};
use mcpq_protocol::{Error, sha256};
use tokio_util::sync::CancellationToken;

use self::jwt::TokenVerifier;
use crate::request::{Policy, Principal};

const API_KEY: &str = "x-api-key";

pub(crate) struct Authenticator(ArcSwap<Verifiers>);

/// What one version of `auth` admits.
struct Verifiers {
    settings: Auth,
    /// By the key's digest, so a lookup's timing says nothing about any key.
    keys: HashMap<String, Arc<Principal>>,
    tokens: Option<TokenVerifier>,
    replaced: CancellationToken,
}

impl Verifiers {
    fn new(settings: &Auth) -> Self {
        let mut keys = HashMap::new();
        for key in &settings.keys {
            let principal =
                Principal { name: key.name.clone(), policy: Policy::of([&key.access]), expires: key.expires };
            keys.insert(key.sha256.expose().clone(), Arc::new(principal));
        }
        let tokens = settings.jwt.clone().map(TokenVerifier::new);
        Self { settings: settings.clone(), keys, tokens, replaced: CancellationToken::new() }
    }
}

impl Authenticator {
    pub(crate) fn new(settings: &Auth) -> Self {
        Self(ArcSwap::from_pointee(Verifiers::new(settings)))
    }

    /// With unchanged settings it keeps the issuer's keys, and the streams that were opened under them.
    pub(crate) fn reconfigure(&self, settings: &Auth) {
        if self.0.load().settings != *settings {
            let earlier = self.0.swap(Arc::new(Verifiers::new(settings)));
            earlier.replaced.cancel();
        }
    }

    /// Cancelled when the settings change, after which streams must be opened again.
    pub(crate) fn replaced(&self) -> CancellationToken {
        self.0.load().replaced.clone()
    }

    pub(crate) fn jwt_settings(&self) -> Option<Jwt> {
        self.0.load().settings.jwt.clone()
    }

    /// `None` where no `auth` is configured. Takes the credential out of `headers`, so that no server gets it.
    pub(crate) async fn identify(&self, headers: &mut HeaderMap) -> Result<Option<Arc<Principal>>, Error> {
        let verifiers = self.0.load_full();
        if !verifiers.settings.is_on() {
            return Ok(None);
        }
        let credential = credential_in(headers).ok_or(Error::Unauthenticated(None))?;
        let digest = sha256(credential.as_bytes());
        let principal = match (verifiers.keys.get(&digest), &verifiers.tokens) {
            (Some(principal), _) => principal.clone(),
            // Boxed, so that fetching an issuer's keys does not enlarge the future of every request.
            (None, Some(tokens)) => Box::pin(tokens.verify(credential, digest)).await?,
            (None, None) => return Err(Error::Unauthenticated(Some("the key is not known"))),
        };
        if principal.expires.is_some_and(|expires| expires <= SystemTime::now()) {
            return Err(Error::Unauthenticated(Some("the credential has expired")));
        }
        if headers.remove(API_KEY).is_none() {
            headers.remove(AUTHORIZATION);
        }
        Ok(Some(principal))
    }
}

/// `X-API-Key` comes first, which leaves `Authorization` free for a credential that is to be forwarded.
fn credential_in(headers: &HeaderMap) -> Option<&str> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).map(str::trim);
    if let Some(key) = text(API_KEY) {
        return Some(key);
    }
    let (scheme, token) = text(AUTHORIZATION.as_str())?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}
