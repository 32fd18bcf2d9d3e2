//! The URL of a Redis server, cluster or set of sentinels.

use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::secret::Secret;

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
        let default_port = if sentinel { 26379 } else { 6379 };
        let hosts = hosts.map(|host| parse_host(host, default_port)).collect::<Result<_, _>>()?;
        let sentinel_master = if sentinel {
            let name = parts.next().and_then(decode_part);
            Some(name.ok_or("a Sentinel URL needs the master's name as its path")?)
        } else {
            None
        };
        let database =
            parts.next().map_or(Ok(0), str::parse::<u16>).map_err(|_| "the database must be a number")?;
        let username = decode_part(username);
        let password = decode_part(password).map(Secret::new);
        Ok(Self { tls, hosts, sentinel_master, database: database.into(), username, password })
    }
}

/// An empty part counts as absent.
fn decode_part(part: &str) -> Option<String> {
    let decoded = percent_decode_str(part).decode_utf8_lossy().into_owned();
    if decoded.is_empty() { None } else { Some(decoded) }
}

fn parse_host(text: &str, default_port: u16) -> Result<(String, u16), &'static str> {
    let (name, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((name, port)) => (name, port.parse().map_err(|_| "a port must be a number up to 65535")?),
        None => (text, default_port),
    };
    url::Host::parse(name).map_err(|_| "a host is no valid name or address")?;
    Ok((name.trim_matches(['[', ']']).into(), port))
}
