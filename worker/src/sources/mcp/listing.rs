//! Reads a server's lists, every page of them.

use std::collections::HashSet;

use mcpq_protocol::{Json, ListKind, Listing, Object, Outcome, code};

use super::connection::{Connection, describe_error};
use super::request::own_params;
use crate::outbound::{ErrorKind, SourceError};

/// With these, a cursor that never repeats still comes to an end.
const MAX_PAGES: usize = 10_000;
const MAX_BYTES: usize = 128 << 20;

pub(super) async fn read(connection: &Connection) -> Result<Listing, SourceError> {
    let mut listing = connection.identity.clone();
    for kind in ListKind::ALL {
        if connection.identity.offers(kind.capability()) {
            *listing.items_mut(kind) = read_list(connection, kind).await?;
        }
    }
    Ok(listing)
}

/// Of items with the same name or URI, the first is kept.
async fn read_list(connection: &Connection, kind: ListKind) -> Result<Vec<Json>, SourceError> {
    let mut items = Vec::new();
    let mut seen_keys = HashSet::new();
    let mut seen_cursors = HashSet::new();
    let mut cursor: Option<String> = None;
    let mut bytes = 0;
    while let Some(page) = read_page(connection, kind, cursor.as_deref()).await? {
        bytes += page.as_str().len();
        let page = Object::or_empty(Some(&page));
        for item in page.read::<Vec<Json>>(kind.field()).unwrap_or_default() {
            let key = Object::or_empty(Some(&item)).string(kind.key()).map(String::from);
            if let Some(key) = key
                && seen_keys.insert(key)
            {
                items.push(item);
            }
        }
        cursor = page.string("nextCursor").map(String::from).filter(|cursor| !cursor.is_empty());
        let Some(next) = &cursor else { break };
        let is_repeated = !seen_cursors.insert(next.clone());
        if is_repeated || seen_cursors.len() >= MAX_PAGES || bytes >= MAX_BYTES {
            tracing::warn!(
                server = %connection.channel.profile.server.name,
                method = kind.method(),
                "the pages of a list loop or never end; keeping those read"
            );
            break;
        }
    }
    Ok(items)
}

/// `None` if the server gives no page, and can be served without it.
async fn read_page(
    connection: &Connection,
    kind: ListKind,
    cursor: Option<&str>,
) -> Result<Option<Json>, SourceError> {
    let channel = &connection.channel;
    let mut params = Object::default();
    if let Some(cursor) = cursor {
        params.set("cursor", cursor);
    }
    let params = own_params(params, connection.era());
    let lacks_credential =
        channel.profile.credentials.takes_callers_own() && channel.context.forwarded.is_empty();
    match channel.own_request(kind.method(), &params).await? {
        Outcome::Result(page) => Ok(Some(page)),
        // Many servers declare resources, and have no templates to list.
        Outcome::Error(error) if is_method_not_found(&error) => Ok(None),
        // A server may take anyone's handshake, and list only for those who are signed in.
        Outcome::Error(_) if lacks_credential => Ok(None),
        failed if kind == ListKind::Tools => {
            let cause = format!("{} failed: {}", kind.method(), describe_error(&failed));
            Err(SourceError::new(ErrorKind::Sent, cause))
        }
        failed => {
            tracing::warn!(
                server = %channel.profile.server.name,
                method = kind.method(),
                cause = describe_error(&failed).as_str(),
                "a list could not be read"
            );
            Ok(None)
        }
    }
}

fn is_method_not_found(error: &Json) -> bool {
    Object::or_empty(Some(error)).read("code") == Some(code::METHOD_NOT_FOUND)
}
