//! The URL of an HTTP service.

use url::Url;

pub(crate) fn parse_http_url(text: &str) -> Result<Url, String> {
    match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        Ok(_) | Err(url::ParseError::RelativeUrlWithoutBase) => {
            Err("expected a URL that begins http:// or https://".into())
        }
        Err(cause) => Err(format!("is no valid URL: {cause}")),
    }
}
