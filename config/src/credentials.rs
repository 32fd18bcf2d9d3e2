//! How a worker proves itself, or its caller, to a remote source.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, HeaderValue};
use url::Url;

use crate::Secret;
use crate::read::{Field, Section};
use crate::source::http_url;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    /// Every value is marked sensitive.
    pub headers: HeaderMap,
    pub oauth: Option<OAuth>,
    /// The caller's own headers that are passed on, in lower case.
    pub forward_headers: Vec<String>,
}

/// The client credentials grant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OAuth {
    pub token_url: Url,
    pub client_id: String,
    pub client_secret: Secret,
    /// Send the secret in the form, for issuers that take no Basic authentication.
    pub secret_in_body: bool,
    /// `scope`, `audience` and `resource`, where given.
    pub parameters: Vec<(&'static str, String)>,
}

impl Credentials {
    pub(crate) fn read(section: &mut Section<'_>) -> Self {
        let mut headers = section.read("headers", headers).unwrap_or_default();
        let bearer = section.read("bearer", |it| secret_value(it, &format!("Bearer {}", it.text()?.trim())));
        let basic = section.read("basic", |it| {
            let (user, password) = it.section(|basic| {
                (basic.require("username", Field::text), basic.require("password", Field::text))
            });
            secret_value(it, &format!("Basic {}", STANDARD.encode(format!("{}:{}", user?, password?))))
        });
        headers.extend(bearer.or(basic).map(|value| (http::header::AUTHORIZATION, value)));
        Self {
            headers,
            oauth: section.read("oauth", |it| it.section(OAuth::read)),
            forward_headers: section
                .read("forward_headers", |it| it.each(|name| name.parsed(forwardable)))
                .unwrap_or_default(),
        }
    }
}

impl OAuth {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let token_url = section.require("token_url", |it| it.parsed(http_url));
        let (client_id, client_secret) =
            (section.require("client_id", Field::text), section.require("client_secret", Field::text));
        let words = |field: &Field<'_>| Some(field.each::<_, Vec<_>>(Field::text)?.join(" "));
        let parameters = ["scope", "audience", "resource"]
            .into_iter()
            .filter_map(|key| Some((key, section.read(key, words)?)))
            .collect();
        let secret_in_body = section.read("secret_in_body", Field::flag).unwrap_or(false);
        Some(Self {
            token_url: token_url?,
            client_id: client_id?,
            client_secret: Secret::new(client_secret?),
            secret_in_body,
            parameters,
        })
    }
}

fn forwardable(name: &str) -> Result<String, &'static str> {
    const OWN: [&str; 7] = [
        "host",
        "connection",
        "content-length",
        "content-type",
        "transfer-encoding",
        "accept",
        "accept-encoding",
    ];
    let name = HeaderName::try_from(name).map_err(|_| "is no valid header name")?.as_str().to_owned();
    if OWN.contains(&&*name) || name.starts_with("mcp-") {
        Err("belongs to the connection, and cannot be forwarded")
    } else {
        Ok(name)
    }
}

fn secret_value(field: &Field<'_>, text: &str) -> Option<HeaderValue> {
    let mut value =
        field.check(HeaderValue::try_from(text).map_err(|_| "holds a line break or control character"))?;
    value.set_sensitive(true);
    Some(value)
}

fn headers(field: &Field<'_>) -> Option<HeaderMap> {
    let headers = field.table().into_iter().filter_map(|(name, field)| {
        let name = field.check(HeaderName::try_from(name).map_err(|_| "is no valid header name"))?;
        Some((name, secret_value(&field, field.text()?.trim())?))
    });
    Some(headers.collect())
}
