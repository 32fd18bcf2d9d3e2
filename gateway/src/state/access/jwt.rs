//! Verifies JWTs, and finds the rules that apply to each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use mcpq_bus::CredentialId;
use mcpq_config::{Jwt, Rule, Verification};
use mcpq_protocol::Error;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::jwks::KeySet;
use crate::request::{Policy, Principal, Standing};

/// How long a verified token is taken on trust, which is also how long it outlasts the removal of its key.
const TRUSTED_FOR: Duration = Duration::from_secs(30);
const MAX_TRUSTED: usize = 10_000;
/// For an issuer whose clock is a little ahead. Expiry gets none.
const LEEWAY_SECONDS: u64 = 5;

pub(super) struct TokenVerifier {
    settings: Jwt,
    /// Stands for all of its tokens.
    pub(super) credential: CredentialId,
    standing: Standing,
    keys: KeySet,
    /// By the token's digest. A signature costs more than the rest of a call.
    trusted: Mutex<HashMap<String, (Arc<Principal>, Instant)>>,
}

fn invalid(cause: &'static str) -> Error {
    Error::Unauthenticated(Some(cause))
}

impl TokenVerifier {
    /// The verifier for `settings`, which is the one from `before` if they are the same.
    pub(super) fn following(before: Option<&Arc<Self>>, settings: &Jwt) -> Arc<Self> {
        let standing = match before {
            Some(before) if before.settings == *settings => return before.clone(),
            Some(before) if before.takes_same_tokens_as(settings) => {
                Standing::under(before.standing.revoked.clone())
            }
            _ => Standing::default(),
        };
        Arc::new(Self {
            credential: credential_of(settings),
            settings: settings.clone(),
            standing,
            keys: KeySet::default(),
            trusted: Mutex::default(),
        })
    }

    fn takes_same_tokens_as(&self, other: &Jwt) -> bool {
        let own = &self.settings;
        own.issuer == other.issuer
            && own.verification == other.verification
            && own.audience.iter().all(|audience| other.audience.contains(audience))
    }

    pub(super) fn give_way_to(&self, next: Option<&Arc<Self>>) {
        match next {
            Some(next) if next.settings == self.settings => {}
            Some(next) if self.takes_same_tokens_as(&next.settings) => self.standing.outdated.cancel(),
            _ => self.standing.revoked.cancel(),
        }
    }

    /// Whether a token says that it is for mcpq. It is not verified.
    pub(super) fn is_addressee_of(&self, token: &str) -> bool {
        let claims = token.split('.').nth(1).and_then(|claims| URL_SAFE_NO_PAD.decode(claims).ok());
        let claims = claims.and_then(|claims| serde_json::from_slice::<Value>(&claims).ok());
        claims.is_some_and(|claims| {
            holds(&claims["iss"], &self.settings.issuer) && self.is_audience_of(&claims)
        })
    }

    /// Cognito's access tokens have no `aud`, and name their client instead.
    fn is_audience_of(&self, claims: &Value) -> bool {
        let named = claims.get("aud").unwrap_or(&claims["client_id"]);
        self.settings.audience.iter().any(|audience| holds(named, audience))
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
            Verification::Jwks(url) if !is_symmetric => self.keys.find(url, &header).await?,
            _ => return Err(invalid("the token's algorithm is not accepted")),
        };
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.settings.issuer]);
        validation.validate_aud = false;
        validation.set_required_spec_claims(&["exp", "iss"]);
        validation.validate_nbf = true;
        validation.leeway = LEEWAY_SECONDS;
        let mut cause = "the token's signature is not valid";
        for key in keys {
            match jsonwebtoken::decode::<Value>(token, &key, &validation).map_err(|error| error.into_kind()) {
                Ok(token) if self.is_audience_of(&token.claims) => return Ok(token.claims),
                Ok(token) if token.claims.get("aud").is_none() => {
                    cause = "the token lacks aud, and no client_id of it is an audience"
                }
                Ok(_) => cause = "the token is for another audience",
                Err(ErrorKind::ExpiredSignature) => cause = "the credential has expired",
                Err(ErrorKind::ImmatureSignature) => cause = "the token is not valid yet",
                Err(ErrorKind::InvalidIssuer) => cause = "the token is from another issuer",
                Err(ErrorKind::MissingRequiredClaim(_)) => cause = "the token lacks exp or iss",
                Err(_) => {}
            }
        }
        Err(invalid(cause))
    }

    fn principal(&self, claims: &Value) -> Result<Principal, Error> {
        let subject = ["sub", "client_id"]
            .into_iter()
            .find_map(|claim| claims[claim].as_str().filter(|subject| !subject.is_empty()));
        let rules = self.settings.rules.iter().flatten();
        let fitting: Vec<_> = rules.filter(|rule| has_claims(claims, rule)).collect();
        let is_held = |scope: &str| has_scope(claims, scope, &self.settings.audience);
        let accesses_with = |further: Option<&str>| {
            let applies = |rule: &&&Rule| {
                rule.scope.as_deref().is_none_or(|scope| is_held(scope) || Some(scope) == further)
            };
            fitting.iter().filter(applies).map(|rule| &rule.access).collect::<Vec<_>>()
        };
        let accesses = self.settings.rules.is_some().then(|| accesses_with(None));
        let lacking = fitting.iter().filter_map(|rule| rule.scope.as_deref()).filter(|scope| !is_held(scope));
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
            further_scopes: lacking
                .map(|scope| (scope.into(), Policy::of(accesses_with(Some(scope)))))
                .collect(),
            credential: Some(self.credential),
            standing: self.standing.clone(),
            expires: SystemTime::UNIX_EPOCH.checked_add(seconds),
        })
    }
}

/// The same on every gateway that has the same settings.
fn credential_of(settings: &Jwt) -> CredentialId {
    let verification = match &settings.verification {
        Verification::Jwks(url) => url.as_str(),
        Verification::Secret(secret) => secret.expose(),
    };
    let describe = |rule: &Rule| {
        let rights = Policy::of([&rule.access]).as_ref().map(Policy::fingerprint);
        json!([rule.scope, rule.claims, rights])
    };
    let rules = settings.rules.as_ref().map(|rules| rules.iter().map(describe).collect::<Vec<_>>());
    CredentialId::of(&[verification, &json!([settings.issuer, settings.audience, rules]).to_string()])
}

fn has_claims(claims: &Value, rule: &Rule) -> bool {
    rule.claims.iter().all(|(name, wanted)| holds(claim(claims, name), wanted))
}

/// Issuers give scopes in `scope` or `scp`, as a list or separated by spaces.
///
/// Entra is asked for a scope under the URI of its resource, as `api://app/read`, and issues `read` in `scp`. The
/// token is known to be for mcpq, so the two are the same.
fn has_scope(claims: &Value, wanted: &str, audience: &[String]) -> bool {
    let has = |claim: &str, scope: &str| {
        let scopes = &claims[claim];
        holds(scopes, scope) || scopes.as_str().is_some_and(|text| text.split(' ').any(|it| it == scope))
    };
    let is_issued = |scope: &str| has("scope", scope) || has("scp", scope);
    let is_issued_short = wanted.rsplit_once('/').is_some_and(|(resource, short)| {
        resource.contains("://")
            && (has("scp", short) || (resource.starts_with("api://") && has("scope", short)))
    });
    is_issued(wanted)
        || is_issued_short
        || audience.iter().any(|resource| is_issued(&format!("{resource}/{wanted}")))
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
