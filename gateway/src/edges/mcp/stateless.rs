//! Requests of the stateless era, which describe their client and repeat their body in headers.

use mcpq_protocol::{Abilities, Era, Error, Revision, headers, meta, method};

use crate::request::{Client, ParsedRequest};

/// Whether a request claims a revision other than those of the handshake era.
pub(super) fn is_claimed(client: &Client, request: &ParsedRequest<'_>) -> bool {
    let is_other =
        |revision: &str| Revision::parse(revision).is_none_or(|revision| revision.era() == Era::Stateless);
    // A client that falls back to the handshake may leave the header of its first try in place.
    let in_header =
        request.method != method::INITIALIZE && client.header(headers::REVISION).is_some_and(is_other);
    let in_meta = request.meta.has(meta::REVISION)
        && request.meta.string(meta::REVISION).is_none_or(|claimed| is_other(&claimed));
    in_header || in_meta
}

/// Checks the request, and takes the client's description from it.
pub(super) fn identify(client: &mut Client, request: &ParsedRequest<'_>) -> Result<(), Error> {
    let missing = |key| Error::InvalidMeta(format!("`_meta` lacks `{key}`"));
    let Some(claimed) = request.meta.string(meta::REVISION) else {
        let unknown = client.header(headers::REVISION).filter(|revision| Revision::parse(revision).is_none());
        return Err(unknown.map_or_else(
            || missing(meta::REVISION),
            |revision| Error::UnsupportedRevision(revision.into()),
        ));
    };
    check_header(client, headers::REVISION, &claimed, false)?;
    client.caller.revision =
        Revision::parse(&claimed).ok_or_else(|| Error::UnsupportedRevision(claimed.into()))?;
    let capabilities =
        request.meta.object(meta::CLIENT_CAPABILITIES).ok_or_else(|| missing(meta::CLIENT_CAPABILITIES))?;
    client.caller.abilities = Abilities::declared_in(&capabilities);
    if request.meta.has(meta::LOG_LEVEL) {
        let level = request.meta.read(meta::LOG_LEVEL);
        client.caller.logs =
            Some(level.ok_or_else(|| Error::InvalidMeta("the log level is unknown".into()))?);
    }
    check_header(client, headers::METHOD, request.method, false)?;
    match request.subject() {
        Some(subject) => check_header(client, headers::NAME, &subject, true),
        None => Ok(()),
    }
}

/// A balancer may route on the header while the server acts on the body, so the two must agree.
fn check_header(
    client: &Client,
    name: &'static str,
    expected: &str,
    may_be_encoded: bool,
) -> Result<(), Error> {
    let mut values = client.headers.get_all(name).into_iter().map(|value| value.as_bytes());
    let agrees = |value: &[u8]| {
        if may_be_encoded {
            headers::decode(value).as_deref() == Some(expected)
        } else {
            value == expected.as_bytes()
        }
    };
    match values.next() {
        None => Err(Error::HeaderMismatch(format!("the {name} header is missing"))),
        Some(first) if agrees(first) && values.all(agrees) => Ok(()),
        Some(_) => Err(Error::HeaderMismatch(format!("the {name} header does not match the body"))),
    }
}
