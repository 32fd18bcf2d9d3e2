//! Which proxy a request goes through, by `HTTP_PROXY`, `HTTPS_PROXY` and `NO_PROXY`.

use std::net::IpAddr;
use std::sync::LazyLock;

use http::Uri;
use http::uri::Scheme;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};

/// The proxy for `uri`, or `None` to go direct. The environment is read once.
pub(crate) fn proxy_for(uri: &Uri) -> Result<Option<Intercept>, UnusableProxy> {
    static PROXIES: LazyLock<Proxies> = LazyLock::new(|| Proxies::read(|name| std::env::var(name).ok()));
    PROXIES.route(uri)
}

/// Going direct in its place could take a request round a company's controls.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} does not hold the URL of an HTTP or HTTPS proxy")]
pub(crate) struct UnusableProxy(&'static str);

struct Proxies {
    http: Option<String>,
    https: Option<String>,
    /// `None` if the variable is not set at all.
    exceptions: Option<String>,
}

impl Proxies {
    /// The lower-case spelling of a variable wins, as it does for curl.
    fn read(variable: impl Fn(&str) -> Option<String>) -> Self {
        let filled = |name: &str| variable(name).filter(|value| !value.trim().is_empty());
        Self {
            http: filled("http_proxy").or_else(|| filled("HTTP_PROXY")),
            https: filled("https_proxy").or_else(|| filled("HTTPS_PROXY")),
            exceptions: filled("no_proxy").or_else(|| variable("NO_PROXY")).or_else(|| variable("no_proxy")),
        }
    }

    fn route(&self, uri: &Uri) -> Result<Option<Intercept>, UnusableProxy> {
        let is_https = uri.scheme() == Some(&Scheme::HTTPS);
        let (name, proxy) = if is_https { ("HTTPS_PROXY", &self.https) } else { ("HTTP_PROXY", &self.http) };
        let Some(proxy) = proxy else { return Ok(None) };
        if self.is_exception(uri) {
            return Ok(None);
        }
        match Matcher::builder().all(proxy.trim()).build().intercept(uri) {
            Some(proxy) if matches!(proxy.uri().scheme_str(), Some("http" | "https")) => Ok(Some(proxy)),
            _ => Err(UnusableProxy(name)),
        }
    }

    fn is_exception(&self, uri: &Uri) -> bool {
        let Some(exceptions) = &self.exceptions else { return is_this_machine(uri) };
        let default_port = if uri.scheme() == Some(&Scheme::HTTPS) { 443 } else { 80 };
        let port = format!(":{}", uri.port_u16().unwrap_or(default_port));
        // The matcher knows hosts, domains and networks, but not these other spellings.
        let mut hosts = Vec::new();
        for entry in exceptions.split([',', ' ']).filter(|entry| !entry.is_empty()) {
            if entry == "*" {
                return true;
            }
            let host = entry.strip_suffix(&port).unwrap_or(entry);
            hosts.push(host.trim_start_matches('*').trim_matches(['[', ']']));
        }
        // Any proxy will do, to ask whether it would be used.
        Matcher::builder().all("proxy").no(hosts.join(",")).build().intercept(uri).is_none()
    }
}

fn is_this_machine(uri: &Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase();
    match host.parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback() || address.is_unspecified(),
        Err(_) => host == "localhost" || host.ends_with(".localhost"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_proxied(no_proxy: Option<&str>, url: &str) -> bool {
        let proxies = Proxies::read(|name| match name {
            "HTTP_PROXY" | "https_proxy" => Some("proxy.example:3128".into()),
            "NO_PROXY" => no_proxy.map(String::from),
            _ => None,
        });
        proxies.route(&url.parse().unwrap()).unwrap().is_some()
    }

    #[test]
    fn loopback_goes_direct_only_while_no_exceptions_are_set() {
        for url in ["http://localhost/", "http://127.0.0.2:1/", "https://[::1]/", "http://a.localhost/"] {
            assert!(!is_proxied(None, url), "{url}");
            assert!(is_proxied(Some(""), url), "{url}");
        }
        assert!(is_proxied(None, "http://localhost.example/"));
    }

    #[test]
    fn exceptions_are_read_in_each_usual_spelling() {
        for (exceptions, direct, proxied) in [
            ("a.example, .b.example", "http://x.b.example/", "http://xb.example/"),
            ("*.b.example", "https://x.b.example/", "https://example/"),
            ("10.0.0.0/8", "http://10.1.2.3/", "http://11.1.2.3/"),
            ("a.example:8080", "http://a.example:8080/", "http://a.example/"),
            ("a.example:443 c.example", "https://a.example/", "http://a.example/"),
            ("[::1]", "http://[::1]:1/", "http://[::2]/"),
        ] {
            assert!(!is_proxied(Some(exceptions), direct), "{exceptions}");
            assert!(is_proxied(Some(exceptions), proxied), "{exceptions}");
        }
        assert!(!is_proxied(Some("*"), "http://10.1.2.3/"));
    }
}
