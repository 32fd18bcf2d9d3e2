//! Finds out who is calling, from an API key or a JWT.

mod headers;
mod jwks;
mod jwt;
pub(crate) mod metadata;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::HeaderMap;
use mcpq_bus::CredentialId;
use mcpq_config::{Auth, Jwt, Key};
use mcpq_protocol::{Error, sha256};
use tokio_util::sync::CancellationToken;

use self::headers::credential_in;
pub(crate) use self::headers::{bearer_token, remove_credential};
use self::jwt::TokenVerifier;
use crate::request::{Policy, Principal, Standing};

pub(crate) struct Authenticator(ArcSwap<Verifiers>);

/// What one version of `auth` admits.
#[derive(Default)]
struct Verifiers {
    settings: Auth,
    /// By the key's digest, so a lookup's timing says nothing about any key.
    keys: HashMap<String, Arc<Principal>>,
    tokens: Option<Arc<TokenVerifier>>,
    replaced: CancellationToken,
}

impl Verifiers {
    /// What is under way with a credential goes on, if that is as it was `before`.
    fn new(settings: &Auth, before: &Self) -> Self {
        let principal = |key: &Key| {
            let digest = key.sha256.expose();
            (digest.clone(), principal_of(key, before.keys.get(digest)))
        };
        Self {
            settings: settings.clone(),
            keys: settings.keys.iter().map(principal).collect(),
            tokens: settings.jwt.as_ref().map(|jwt| TokenVerifier::following(before.tokens.as_ref(), jwt)),
            replaced: CancellationToken::new(),
        }
    }

    /// Ends what is under way with the credentials that `next` has taken away or changed.
    fn give_way_to(&self, next: &Self) {
        for (digest, principal) in &self.keys {
            match next.keys.get(digest) {
                None => principal.standing.revoked.cancel(),
                Some(other) if !Arc::ptr_eq(principal, other) => principal.standing.outdated.cancel(),
                Some(_) => {}
            }
        }
        if let Some(tokens) = &self.tokens {
            tokens.give_way_to(next.tokens.as_ref());
        }
        self.replaced.cancel();
    }

    /// Whether a credential is meant for mcpq, even if it has expired.
    fn is_own(&self, credential: &str) -> bool {
        self.keys.contains_key(&sha256(credential.as_bytes()))
            || self.tokens.as_ref().is_some_and(|tokens| tokens.is_addressee_of(credential))
    }
}

fn principal_of(key: &Key, before: Option<&Arc<Principal>>) -> Arc<Principal> {
    let policy = Policy::of([&key.access]);
    let rights = policy.as_ref().map(Policy::fingerprint).unwrap_or_default();
    let credential =
        Some(CredentialId::of(&[key.sha256.expose(), &key.name, &rights, &format!("{:?}", key.expires)]));
    let standing = match before {
        Some(before) if before.credential == credential => return before.clone(),
        Some(before) => Standing::under(before.standing.revoked.clone()),
        None => Standing::default(),
    };
    Arc::new(Principal {
        name: key.name.clone(),
        policy,
        credential,
        expires: key.expires,
        standing,
        further_scopes: Vec::new(),
    })
}

impl Authenticator {
    pub(crate) fn new(settings: &Auth) -> Self {
        Self(ArcSwap::from_pointee(Verifiers::new(settings, &Verifiers::default())))
    }

    /// With unchanged settings it keeps the streams that were opened under them.
    pub(crate) fn reconfigure(&self, settings: &Auth) {
        let before = self.0.load_full();
        if before.settings != *settings {
            let next = Arc::new(Verifiers::new(settings, &before));
            self.0.store(next.clone());
            before.give_way_to(&next);
        }
    }

    /// Cancelled when the settings change, after which streams must be opened again.
    pub(crate) fn replaced(&self) -> CancellationToken {
        self.0.load().replaced.clone()
    }

    pub(crate) fn jwt_settings(&self) -> Option<Jwt> {
        self.0.load().settings.jwt.clone()
    }

    pub(crate) fn accepted(&self) -> BTreeSet<CredentialId> {
        let verifiers = self.0.load();
        let keys = verifiers.keys.values().filter_map(|principal| principal.credential);
        keys.chain(verifiers.tokens.as_ref().map(|tokens| tokens.credential)).collect()
    }

    /// `None` where no `auth` is configured. Takes the credential out of `headers`, so that no server gets it.
    pub(crate) async fn identify(&self, headers: &mut HeaderMap) -> Result<Option<Arc<Principal>>, Error> {
        let verifiers = self.0.load_full();
        if !verifiers.settings.is_on() {
            return Ok(None);
        }
        let credential = credential_in(headers).ok_or(Error::Unauthenticated(None))?.to_owned();
        let digest = sha256(credential.as_bytes());
        let principal = match (verifiers.keys.get(&digest), &verifiers.tokens) {
            (Some(principal), _) => principal.clone(),
            // Boxed, so that fetching an issuer's keys does not enlarge the future of every request.
            (None, Some(tokens)) => Box::pin(tokens.verify(&credential, digest)).await?,
            (None, None) => return Err(Error::Unauthenticated(Some("the key is not known"))),
        };
        principal.check()?;
        remove_credential(headers, &credential);
        if let Some(second) = bearer_token(headers).filter(|token| verifiers.is_own(token)).map(String::from)
        {
            remove_credential(headers, &second);
        }
        Ok(Some(principal))
    }
}
