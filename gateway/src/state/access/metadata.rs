//! mcpq as an OAuth resource server: its challenges, and its protected-resource metadata (RFC 9728).

use http::HeaderValue;
use mcpq_config::{Access, Jwt};
use mcpq_protocol::Error;
use serde_json::{Value, json};

use crate::http::PublicUrl;
use crate::request::Policy;

pub(crate) const PATH: &str = "/.well-known/oauth-protected-resource";

/// The scopes that a client is to begin with. It is told of any other when it needs it.
fn scopes(jwt: &Jwt) -> Vec<&str> {
    if let Some(scopes) = &jwt.basic_scopes {
        return scopes.iter().map(String::as_str).collect();
    }
    let scoped = jwt.rules.iter().flatten().filter_map(|rule| Some((rule.scope.as_deref()?, &rule.access)));
    let gives_everything = |(_, access): &(&str, &Access)| Policy::of([*access]).is_none();
    scoped.min_by_key(gives_everything).map(|(scope, _)| scope).into_iter().collect()
}

/// The metadata that `path` asks for.
pub(crate) fn document(jwt: &Jwt, public_url: &PublicUrl<'_>, path: &str) -> Option<Value> {
    let resource = path.strip_prefix(PATH)?;
    // At the root of the host, RFC 9728 puts the whole path after the well-known one, prefix included.
    let resource =
        resource.strip_prefix(public_url.prefix).filter(|rest| rest.starts_with('/')).unwrap_or(resource);
    let mut document = json!({
        "resource": public_url.url(resource),
        "authorization_servers": [jwt.issuer],
        "bearer_methods_supported": ["header"],
    });
    let scopes = scopes(jwt);
    if !scopes.is_empty() {
        document["scopes_supported"] = json!(scopes);
    }
    Some(document)
}

/// The `WWW-Authenticate` header for a request to `path` whose credential was not good enough.
pub(crate) fn challenge(
    jwt: Option<&Jwt>,
    public_url: &PublicUrl<'_>,
    path: &str,
    error: &Error,
) -> Option<HeaderValue> {
    let problem = match error {
        Error::Unauthenticated(None) => r#"realm="mcpq""#.into(),
        Error::Unauthenticated(Some(cause)) => {
            format!(r#"error="invalid_token", error_description="{cause}""#)
        }
        _ if error.label() == "denied" => r#"error="insufficient_scope""#.into(),
        _ => return None,
    };
    let mut parameters = vec![problem];
    if let Some(jwt) = jwt {
        let url = public_url.url(&format!("{PATH}{}", path.trim_end_matches('/')));
        parameters.push(format!(r#"resource_metadata="{}""#, url.replace(['"', '\\'], "")));
        let scopes = match error {
            Error::InsufficientScope(needed) => needed.clone(),
            _ => scopes(jwt).join(" "),
        };
        if !scopes.is_empty() {
            parameters.push(format!(r#"scope="{}""#, scopes.replace(['"', '\\'], "")));
        }
    }
    format!("Bearer {}", parameters.join(", ")).try_into().ok()
}
