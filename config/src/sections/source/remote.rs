//! A server that is reached at a URL.

use url::Url;

use super::credentials::Credentials;
use crate::read::{Field, Section};
use crate::values::{Secret, parse_http_url};

/// A server that speaks Streamable HTTP or HTTP+SSE.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    /// The endpoint. It is a secret because some services put their key in the URL.
    pub url: Secret<Url>,
    /// What the worker authenticates with.
    pub credentials: Credentials,
    /// Whether to try HTTP+SSE before Streamable HTTP.
    pub is_marked_sse: bool,
}

impl Remote {
    pub(super) fn read(url: &Field<'_>, is_marked_sse: bool, section: &mut Section<'_>) -> Option<Self> {
        let credentials = Credentials::read(section);
        if let Some(env) = section.get("env").filter(|env| !env.table().is_empty()) {
            env.warn("has no effect on a server with a `url`");
        }
        Some(Self { url: Secret::new(url.parsed(parse_http_url)?), credentials, is_marked_sse })
    }
}
