//! mcpq as an OAuth resource server: its challenges, and its protected-resource metadata (RFC 9728).

use std::collections::BTreeSet;

use http::{HeaderMap, HeaderValue};
use mcpq_config::Jwt;
use mcpq_protocol::Error;
use serde_json::{Value, json};

use crate::http::outside::Outside;
use crate::settings::Settings;

pub(crate) const PATH: &str = "/.well-known/oauth-protected-resource";

fn scopes(jwt: &Jwt) -> BTreeSet<&str> {
    jwt.rules.iter().flatten().filter_map(|rule| rule.scope.as_deref()).collect()
}

/// The metadata that `path` asks for, if tokens are taken.
pub(crate) fn document(settings: &Settings, headers: &HeaderMap, path: &str) -> Option<Value> {
    let (jwt, outside) = (settings.access.settings.jwt.as_ref()?, Outside::of(&settings.gateway, headers));
    let resource = path.strip_prefix(PATH)?;
    // At the root of the host, RFC 9728 puts the whole path after the well-known one, prefix included.
    let resource =
        resource.strip_prefix(outside.prefix).filter(|rest| rest.starts_with('/')).unwrap_or(resource);
    let mut document = json!({ "resource": outside.url(resource), "authorization_servers": [jwt.issuer], "bearer_methods_supported": ["header"] });
    if !scopes(jwt).is_empty() {
        document["scopes_supported"] = json!(scopes(jwt));
    }
    Some(document)
}

/// The `WWW-Authenticate` header for a request to `path` whose credential was not good enough.
pub(crate) fn challenge(
    settings: &Settings,
    headers: &HeaderMap,
    path: &str,
    error: &Error,
) -> Option<HeaderValue> {
    let mut parameters = match error {
        Error::Unauthenticated(None) => vec![r#"realm="mcpq""#.into()],
        Error::Unauthenticated(Some(cause)) => {
            vec![format!(r#"error="invalid_token", error_description="{cause}""#)]
        }
        _ if error.label() == "denied" => vec![r#"error="insufficient_scope""#.into()],
        _ => return None,
    };
    if let Some(jwt) = &settings.access.settings.jwt {
        let url =
            Outside::of(&settings.gateway, headers).url(&format!("{PATH}{}", path.trim_end_matches('/')));
        parameters.push(format!(r#"resource_metadata="{}""#, url.replace(['"', '\\'], "")));
        parameters.extend(
            Some(Vec::from_iter(scopes(jwt)).join(" "))
                .filter(|it| !it.is_empty())
                .map(|scopes| format!(r#"scope="{scopes}""#)),
        );
    }
    format!("Bearer {}", parameters.join(", ")).try_into().ok()
}
