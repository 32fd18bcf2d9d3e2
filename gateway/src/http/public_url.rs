//! The gateway's address as its clients know it, behind TLS termination and a path prefix.

use http::HeaderMap;
use mcpq_config::Gateway;

pub(crate) struct PublicUrl<'a> {
    origin: String,
    /// Empty, or with a leading slash and no trailing one.
    pub(crate) prefix: &'a str,
}

impl<'a> PublicUrl<'a> {
    /// From `public_url`, or else from the request. What a client makes up there misleads only itself.
    pub(crate) fn of(settings: &'a Gateway, headers: &'a HeaderMap) -> Self {
        if let Some(url) = &settings.public_url {
            return Self {
                origin: url.origin().ascii_serialization(),
                prefix: url.path().trim_end_matches('/'),
            };
        }
        let is_plain = |text: &&str| {
            !text.contains("//")
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-_.~:[]".contains(&byte))
        };
        let first =
            |name| headers.get(name)?.to_str().ok()?.split(',').next().map(str::trim).filter(is_plain);
        let scheme = if first("x-forwarded-proto") == Some("https") { "https" } else { "http" };
        let host = first("x-forwarded-host").or(first("host")).unwrap_or("localhost");
        let prefix = first("x-forwarded-prefix").filter(|prefix| prefix.starts_with('/')).unwrap_or_default();
        Self { origin: format!("{scheme}://{host}"), prefix: prefix.trim_end_matches('/') }
    }

    pub(crate) fn url(&self, path: &str) -> String {
        [&self.origin, self.prefix, path].concat()
    }
}
