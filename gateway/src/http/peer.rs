//! The caller's address, behind the proxies that are trusted to report it.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use ipnet::IpNet;

/// Walks `X-Forwarded-For` from the right, for as long as the hop that wrote an entry is trusted.
pub(crate) fn address(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    let values = headers.get_all("x-forwarded-for").into_iter().rev();
    let mut hops = values.flat_map(|value| value.to_str().unwrap_or_default().rsplit(',')).map(str::trim);
    let mut address = peer.to_canonical();
    while trusted.iter().any(|network| network.contains(&address))
        && let Some(hop) = hops.next()
        && let Ok(hop) =
            hop.parse::<IpAddr>().or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip()))
    {
        address = hop.to_canonical();
    }
    address
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_trusted_proxies_wrote_is_believed() {
        let headers = HeaderMap::from_iter([(
            "x-forwarded-for".parse().unwrap(),
            "192.0.2.1, 192.0.2.2:80, 10.0.0.2".parse().unwrap(),
        )]);
        let through = |peer: &str| {
            address(peer.parse().unwrap(), &headers, &["10.0.0.0/8".parse().unwrap()]).to_string()
        };
        assert_eq!(through("::ffff:10.0.0.1"), "192.0.2.2");
        assert_eq!(through("192.0.2.9"), "192.0.2.9");
    }
}
