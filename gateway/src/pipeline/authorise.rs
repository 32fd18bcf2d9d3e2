//! Turns away what the caller's policy, or an operator, does not allow.

use mcpq_protocol::Error;

use super::Target;
use crate::client::Client;

pub(super) fn check(client: &Client, target: &Target) -> Result<(), Error> {
    // A method of no known kind has been held against the policy already, as it was resolved.
    let is_allowed = |policy: &crate::access::Policy| {
        target.kind.is_none_or(|kind| target.names().is_some_and(|names| policy.allows(kind, names)))
    };
    if !client.policy().is_none_or(is_allowed) {
        return Err(forbidden());
    }
    let withheld = target.entry.as_ref().and_then(|entry| entry.item.withheld);
    match withheld.or(target.server.is_off().then_some("an operator has switched the server off")) {
        Some(why) => Err(Error::denied(why)),
        None => Ok(()),
    }
}

/// The same whether or not the thing exists.
pub(super) fn forbidden() -> Error {
    Error::denied("this caller may not use that")
}
