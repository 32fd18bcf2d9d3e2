//! Verifies JWTs, and finds the rules that apply to each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use mcpq_config::{Jwt, Rule, Verification};
use mcpq_protocol::Error;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::time::Instant;

use super::jwks::KeySet;
use crate::request::{Policy, Principal};

/// How long a verified token is taken on trust, which is also how long it outlasts the removal of its key.
const TRUSTED_FOR: Duration = Duration::from_secs(30);
const MAX_TRUSTED: usize = 10_000;
/// For an issuer whose clock is a little ahead. Expiry gets none.
const LEEWAY_SECONDS: u64 = 5;

pub(super) struct TokenVerifier {
    settings: Jwt,
    keys: KeySet,
    /// By the token's digest. A signature costs more than the rest of a call.
    trusted: Mutex<HashMap<String, (Arc<Principal>, Instant)>>,
}

fn invalid(cause: &'static str) -> Error {
    Error::Unauthenticated(Some(cause))
}

impl TokenVerifier {
    pub(super) fn new(settings: Jwt) -> Self {
        Self { settings, keys: KeySet::default(), trusted: Mutex::default() }
    }

    pub(super) async fn verify(&self, token: &str, digest: String) -> Result<Arc<Principal>, Error> {
        if let Some((principal, since)) = self.trusted.lock().get(&digest)
            && since.elapsed() < TRUSTED_FOR
        {
            return Ok(principal.clone());
        }
        let principal = Arc::new(self.principal(&self.claims(token).await?)?);
        let mut trusted = self.trusted.lock();
        if trusted.len() >= MAX_TRUSTED {
            trusted.clear();
        }
        trusted.insert(digest, (principal.clone(), Instant::now()));
        Ok(principal)
    }

    async fn claims(&self, token: &str) -> Result<Value, Error> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| invalid("the credential is no known key, and no JWT"))?;
        // The token's own word on its algorithm must fit the kind of key, or a public key could pass as a
        // secret.
        let is_symmetric = matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512);
        let keys = match &self.settings.verification {
            Verification::Secret(secret) if is_symmetric => {
                DecodingKey::from_secret(secret.expose().as_bytes()).into_iter().collect()
            }
            Verification::Jwks(url) if !is_symmetric => self.keys.find(url, header.kid.as_deref()).await?,
            _ => return Err(invalid("the token's algorithm is not accepted")),
        };
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.settings.issuer]);
        validation.set_audience(&self.settings.audience);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.validate_nbf = true;
        validation.leeway = LEEWAY_SECONDS;
        let mut cause = "the token's signature is not valid";
        for key in keys {
            match jsonwebtoken::decode::<Value>(token, &key, &validation).map_err(|error| error.into_kind()) {
                Ok(token) => return Ok(token.claims),
                Err(ErrorKind::ExpiredSignature) => cause = "the credential has expired",
                Err(ErrorKind::ImmatureSignature) => cause = "the token is not valid yet",
                Err(ErrorKind::InvalidIssuer) => cause = "the token is from another issuer",
                Err(ErrorKind::InvalidAudience) => cause = "the token is for another audience",
                Err(ErrorKind::MissingRequiredClaim(_)) => cause = "the token lacks exp, iss or aud",
                Err(_) => {}
            }
        }
        Err(invalid(cause))
    }

    fn principal(&self, claims: &Value) -> Result<Principal, Error> {
        let subject = ["sub", "client_id"]
            .into_iter()
            .find_map(|claim| claims[claim].as_str().filter(|subject| !subject.is_empty()));
        let accesses: Option<Vec<_>> = self.settings.rules.as_ref().map(|rules| {
            rules.iter().filter(|rule| applies(rule, claims)).map(|rule| &rule.access).collect()
        });
        if accesses.as_ref().is_some_and(Vec::is_empty) {
            return Err(Error::denied("the token has no scope or claim that gives access"));
        }
        let seconds = claims["exp"]
            .as_f64()
            .and_then(|exp| Duration::try_from_secs_f64(exp).ok())
            .ok_or_else(|| invalid("the token lacks exp"))?;
        Ok(Principal {
            name: format!("jwt:{}", subject.ok_or_else(|| invalid("the token has no subject"))?),
            policy: accesses.and_then(Policy::of),
            expires: SystemTime::UNIX_EPOCH.checked_add(seconds),
        })
    }
}

fn applies(rule: &Rule, claims: &Value) -> bool {
    rule.scope.as_ref().is_none_or(|scope| has_scope(claims, scope))
        && rule.claims.iter().all(|(name, wanted)| holds(claim(claims, name), wanted))
}

/// Issuers give scopes in `scope` or `scp`, as a list or separated by spaces.
fn has_scope(claims: &Value, wanted: &str) -> bool {
    [&claims["scope"], &claims["scp"]].into_iter().any(|scopes| {
        holds(scopes, wanted)
            || scopes.as_str().is_some_and(|text| text.split(' ').any(|scope| scope == wanted))
    })
}

/// A dotted name is a path, unless there is a claim of just that name: some issuers name claims by URL.
fn claim<'a>(claims: &'a Value, name: &str) -> &'a Value {
    claims.get(name).unwrap_or_else(|| name.split('.').fold(claims, |value, key| &value[key]))
}

/// Whether a claim is `wanted`, or is a list that has it.
fn holds(claim: &Value, wanted: &str) -> bool {
    match claim {
        Value::Array(values) => values.iter().any(|value| equals(value, wanted)),
        value => equals(value, wanted),
    }
}

fn equals(value: &Value, wanted: &str) -> bool {
    match value {
        Value::String(text) => text == wanted,
        Value::Null => false,
        other => serde_json::from_str::<Value>(wanted).is_ok_and(|wanted| *other == wanted),
    }
}
