//! The cookies of one upstream session, by which a balancer keeps it on one server.
//!
//! A session has a single origin, so `Domain` and `Secure` have nothing to decide.

use std::time::{Duration, SystemTime};

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;

/// As many as RFC 6265 asks a client to keep for one domain.
const MAX_COOKIES: usize = 50;
const MAX_COOKIE_BYTES: usize = 4096;

#[derive(Default)]
pub(crate) struct Cookies(Mutex<Vec<Cookie>>);

struct Cookie {
    name: String,
    value: String,
    path: String,
    expires: Option<SystemTime>,
}

impl Cookies {
    /// Takes the cookies from the response to a request for `path`.
    pub(crate) fn store(&self, response: &HeaderMap, path: &str) {
        for line in response.get_all(SET_COOKIE) {
            let Some(cookie) = line.to_str().ok().and_then(|line| Cookie::parse(line, path)) else {
                continue;
            };
            let mut cookies = self.0.lock();
            cookies.retain(|old| (&old.name, &old.path) != (&cookie.name, &cookie.path));
            cookies.push(cookie);
            cookies.retain(Cookie::is_live);
            if cookies.len() > MAX_COOKIES {
                cookies.remove(0);
            }
        }
    }

    pub(crate) fn add_to(&self, request: &mut HeaderMap, path: &str) {
        let cookies = self.0.lock();
        let due = cookies.iter().filter(|cookie| cookie.covers(path) && cookie.is_live());
        let pairs: Vec<_> = due.map(|cookie| format!("{}={}", cookie.name, cookie.value)).collect();
        if !pairs.is_empty()
            && let Ok(value) = HeaderValue::try_from(pairs.join("; "))
        {
            request.insert(COOKIE, value);
        }
    }
}

impl Cookie {
    fn parse(line: &str, request_path: &str) -> Option<Self> {
        let mut pairs = line.split(';').map(|part| part.split_once('='));
        let (name, value) = pairs.next()??;
        if name.trim().is_empty() || line.len() > MAX_COOKIE_BYTES {
            return None;
        }
        let mut path = request_path.rsplit_once('/').map_or("", |(folder, _)| folder);
        let (mut expires, mut max_age) = (None, None);
        for (attribute, text) in pairs.flatten() {
            let text = text.trim();
            match attribute.trim().to_ascii_lowercase().as_str() {
                "path" if text.starts_with('/') => path = text,
                "expires" => expires = parse_date(text),
                "max-age" => max_age = text.parse::<i64>().ok(),
                _ => {}
            }
        }
        if let Some(seconds) = max_age {
            expires = SystemTime::now().checked_add(Duration::from_secs(seconds.try_into().unwrap_or(0)));
        }
        let path = path.trim_end_matches('/').into();
        Some(Self { name: name.trim().into(), value: value.trim().into(), path, expires })
    }

    fn is_live(&self) -> bool {
        self.expires.is_none_or(|expires| SystemTime::now() < expires)
    }

    fn covers(&self, path: &str) -> bool {
        path.strip_prefix(&self.path).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

/// Cookies also have dates of the form `Thu, 01-Jan-1970 00:00:01 GMT`.
fn parse_date(text: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(text).or_else(|_| httpdate::parse_http_date(&text.replace('-', " "))).ok()
}
