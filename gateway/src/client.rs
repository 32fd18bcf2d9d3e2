//! Who a request is from, and through which door it came.

use std::net::IpAddr;

use http::HeaderMap;
use mcpq_bus::{Caller, SessionId};
use mcpq_protocol::Era;

use crate::endpoint::Endpoint;

#[derive(Clone, Debug)]
pub(crate) struct Client {
    pub(crate) endpoint: Endpoint,
    pub(crate) address: IpAddr,
    pub(crate) headers: HeaderMap,
    /// What workers get to know.
    pub(crate) caller: Caller,
}

/// The narrowest thing that tells one caller from the others.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Identity {
    Principal(String),
    Session(SessionId),
    Address(IpAddr),
}

impl Client {
    /// A client with no session and no known revision, as a bare `curl` is.
    pub(crate) fn new(endpoint: Endpoint, address: IpAddr, headers: HeaderMap) -> Self {
        Self { endpoint, address, headers, caller: Caller::default() }
    }

    pub(crate) fn era(&self) -> Era {
        self.caller.revision.era()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub(crate) fn by_address(&self) -> Identity {
        Identity::Address(match self.address {
            // One IPv6 customer has a whole /64.
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            address => address,
        })
    }

    pub(crate) fn by_principal(&self) -> Identity {
        self.caller.principal.clone().map_or_else(|| self.by_address(), Identity::Principal)
    }

    pub(crate) fn by_session(&self) -> Identity {
        self.caller.session.map_or_else(|| self.by_principal(), Identity::Session)
    }
}
