//! Who is calling, and what they may use.

mod jwks;
mod jwt;
pub(crate) mod metadata;
mod policy;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use mcpq_config::Auth;
use mcpq_protocol::{Error, sha256};
use tokio_util::sync::CancellationToken;

use self::jwt::Tokens;
pub(crate) use self::policy::{Policy, selects};

#[derive(Debug)]
pub(crate) struct Principal {
    /// A key's name, or `jwt:` and a token's subject.
    pub(crate) name: String,
    /// `None` allows everything.
    pub(crate) policy: Option<Policy>,
    pub(crate) expires: Option<SystemTime>,
}

pub(crate) struct Authenticator {
    pub(crate) settings: Auth,
    /// By the key's digest, so a lookup's timing says nothing about any key.
    keys: HashMap<String, Arc<Principal>>,
    tokens: Option<Tokens>,
    /// The settings have changed, so streams that were opened under these must be opened again.
    pub(crate) replaced: CancellationToken,
}

impl Authenticator {
    pub(crate) fn new(settings: &Auth) -> Self {
        let keys = settings.keys.iter().map(|key| {
            let principal =
                Principal { name: key.name.clone(), policy: Policy::of([&key.access]), expires: key.expires };
            (key.sha256.expose().clone(), Arc::new(principal))
        });
        Self {
            keys: keys.collect(),
            tokens: settings.jwt.clone().map(Tokens::new),
            settings: settings.clone(),
            replaced: CancellationToken::new(),
        }
    }

    /// `None` where no `auth` is configured. Takes the credential out of `headers`, so that no server gets it.
    pub(crate) async fn identify(&self, headers: &mut HeaderMap) -> Result<Option<Arc<Principal>>, Error> {
        if !self.settings.is_on() {
            return Ok(None);
        }
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).map(str::trim);
        let bearer = || {
            text(AUTHORIZATION.as_str())?
                .split_once(' ')
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
                .map(|it| it.1.trim())
        };
        // X-API-Key comes first, which leaves Authorization free for a credential that is to be forwarded.
        let credential = text("x-api-key").or_else(bearer).ok_or(Error::Unauthenticated(None))?;
        let digest = sha256(credential.as_bytes());
        let principal = match (self.keys.get(&digest), &self.tokens) {
            (Some(principal), _) => principal.clone(),
            (None, Some(tokens)) => Box::pin(tokens.verify(credential, digest)).await?,
            (None, None) => return Err(Error::Unauthenticated(Some("the key is not known"))),
        };
        match principal.expires.is_some_and(|expires| expires <= SystemTime::now()) {
            true => Err(Error::Unauthenticated(Some("the credential has expired"))),
            false => {
                headers.remove("x-api-key").or_else(|| headers.remove(AUTHORIZATION));
                Ok(Some(principal))
            }
        }
    }
}
