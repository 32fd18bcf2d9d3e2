//! Who reads a stream, as far as that decides what it may be sent.

use mcpq_bus::{Caller, Owner, Tenant, Token};
use mcpq_protocol::ServerName;

use crate::request::Client;
use crate::state::catalog::{Server, Snapshot};

pub(crate) struct Recipient {
    caller: Caller,
    /// A digest of the client's own credential for each server that takes one.
    credentials: Vec<(ServerName, Token)>,
}

impl Recipient {
    pub(crate) fn new(client: &Client, snapshot: &Snapshot) -> Self {
        let credentials = snapshot.servers().filter_map(|server| {
            Some((server.name.clone(), client.credential(&server.terms().forward_headers)?))
        });
        Self { caller: client.caller.clone(), credentials: credentials.collect() }
    }

    fn credential(&self, server: &ServerName) -> Option<Token> {
        self.credentials.iter().find(|(name, _)| name == server).map(|(_, credential)| *credential)
    }

    /// Whether it may hear from the instance of `server` that has this owner and credential.
    pub(super) fn hears(
        &self,
        server: &ServerName,
        owner: Option<&Owner>,
        credential: Option<Token>,
    ) -> bool {
        credential == self.credential(server) && owner.is_none_or(|owner| owner.is(&self.caller))
    }

    pub(super) fn tenant_at(&self, server: &Server) -> Option<Tenant> {
        server.tenant(&self.caller, self.credential(&server.name))
    }
}
