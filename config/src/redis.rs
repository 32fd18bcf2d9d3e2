//! The `redis` section.

use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::Secret;
use crate::read::Section;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redis {
    pub url: Option<RedisUrl>,
    pub prefix: String,
    /// How many hash slots the keys are spread over. The same for every process.
    pub shards: u16,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<Secret>,
    /// PEM, to trust instead of the system's roots.
    pub ca: Option<String>,
    /// A PEM certificate and key, for servers that ask for one.
    pub identity: Option<(String, Secret)>,
    /// The first seals what is stored, and any of them opens it.
    pub encryption_keys: Vec<Secret>,
}

impl Default for Redis {
    fn default() -> Self {
        Self {
            url: None,
            prefix: "mcpq".into(),
            shards: 1,
            sentinel_username: None,
            sentinel_password: None,
            ca: None,
            identity: None,
            encryption_keys: Vec::new(),
        }
    }
}

impl Redis {
    pub fn encryption_key(text: &str) -> Result<Secret, &'static str> {
        (text.len() >= 32)
            .then(|| Secret::new(text.into()))
            .ok_or("must be at least 32 random characters, as from `openssl rand -hex 32`")
    }

    pub(crate) fn read(&mut self, section: &mut Section<'_>) {
        section.set("url", &mut self.url, |field| field.parsed(str::parse).map(Some));
        section.set("prefix", &mut self.prefix, |field| field.parsed(prefix));
        section.set("shards", &mut self.shards, |field| field.number(1..=256)?.try_into().ok());
        section.set("sentinel_username", &mut self.sentinel_username, |field| field.text().map(Some));
        section.set("sentinel_password", &mut self.sentinel_password, |field| {
            field.text().map(Secret::new).map(Some)
        });
        section.set("ca_file", &mut self.ca, |field| field.file_text().map(Some));
        section.set("encryption_keys", &mut self.encryption_keys, |field| {
            field.each(|key| key.parsed(Self::encryption_key))
        });
        match (section.get("cert_file"), section.get("key_file")) {
            (Some(cert), Some(key)) => self.identity = cert.file_text().zip(key.file_text().map(Secret::new)),
            (Some(one), None) | (None, Some(one)) => one.fault("`cert_file` and `key_file` go together"),
            (None, None) => {}
        }
    }
}

fn prefix(text: &str) -> Result<String, &'static str> {
    let valid = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-.:".contains(c));
    valid.then(|| text.into()).ok_or("expected letters, digits, `_`, `-`, `.` or `:`")
}

/// `redis[s][+sentinel|+cluster]://[[user]:password@]host[:port][,host…][/master][/database]`
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedisUrl {
    pub tls: bool,
    /// The server, some nodes of a cluster, or the sentinels.
    pub hosts: Vec<(String, u16)>,
    /// The master's name, if the hosts are sentinels.
    pub sentinel_master: Option<String>,
    pub database: i64,
    pub username: Option<String>,
    pub password: Option<Secret>,
}

impl FromStr for RedisUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const SCHEMES: &str =
            "expected a URL that begins redis://, rediss://, redis+sentinel:// or redis+cluster://";
        let decode = |part: &str| {
            Some(percent_decode_str(part).decode_utf8_lossy().into_owned()).filter(|it| !it.is_empty())
        };
        let (scheme, rest) = text.trim().split_once("://").ok_or(SCHEMES)?;
        let scheme = scheme.to_lowercase();
        let (tls, sentinel) = match scheme.split_once('+').unwrap_or((&scheme, "cluster")) {
            (base @ ("redis" | "rediss" | "valkey" | "valkeys"), mode @ ("cluster" | "sentinel")) => {
                (matches!(base, "rediss" | "valkeys"), mode == "sentinel")
            }
            _ => return Err(SCHEMES),
        };
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (username, password) = credentials.split_once(':').unwrap_or(("", credentials));
        let mut parts = rest.split('/').filter(|part| !part.is_empty());
        let hosts = parts.next().ok_or("the URL has no host")?.split(',');
        let hosts =
            hosts.map(|it| host(it, if sentinel { 26379 } else { 6379 })).collect::<Result<_, _>>()?;
        let sentinel_master = sentinel
            .then(|| {
                parts.next().and_then(decode).ok_or("a Sentinel URL needs the master's name as its path")
            })
            .transpose()?;
        let database =
            parts.next().map_or(Ok(0), str::parse::<u16>).map_err(|_| "the database must be a number")?;
        let (username, password) = (decode(username), decode(password).map(Secret::new));
        Ok(Self { tls, hosts, sentinel_master, database: database.into(), username, password })
    }
}

fn host(text: &str, default_port: u16) -> Result<(String, u16), &'static str> {
    let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((name, port)) => (name, port.parse().map_err(|_| "a port must be a number up to 65535")?),
        None => (text, default_port),
    };
    url::Host::parse(name).map_err(|_| "a host is no valid name or address")?;
    Ok((name.trim_matches(['[', ']']).into(), port))
}
