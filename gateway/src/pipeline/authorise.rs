//! Turns away what the caller's policy, or an operator, does not allow.

use mcpq_protocol::Error;

use super::target::Target;
use crate::request::{Client, Policy};

pub(super) fn check(client: &Client, target: &Target) -> Result<(), Error> {
    // A method of no known kind has been held against the policy already, as it was resolved.
    let is_allowed = |policy: &Policy| {
        target.kind.is_none_or(|kind| target.names().is_some_and(|names| policy.allows(kind, names)))
    };
    if !client.policy().is_none_or(is_allowed) {
        return Err(forbidden());
    }
    if let Some(why) = target.entry.as_ref().and_then(|entry| entry.item.withheld) {
        return Err(Error::denied(why));
    }
    if target.server.is_off() {
        return Err(Error::denied("an operator has switched the server off"));
    }
    Ok(())
}

/// The same whether or not the thing exists.
pub(super) fn forbidden() -> Error {
    Error::denied("this caller may not use that")
}
