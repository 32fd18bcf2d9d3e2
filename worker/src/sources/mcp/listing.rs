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
    for kind in ListKind::ALL.into_iter().filter(|kind| connection.identity.offers(kind.capability())) {
        *listing.items_mut(kind) = read_list(connection, kind).await?;
    }
    Ok(listing)
}

async fn read_list(connection: &Connection, kind: ListKind) -> Result<Vec<Json>, SourceError> {
    let (channel, server) = (&connection.channel, &connection.channel.profile.server.name);
    let (mut items, mut keys, mut bytes) = (Vec::new(), HashSet::new(), 0);
    let (mut cursor, mut cursors) = (None::<String>, HashSet::new());
    loop {
        let mut params = Object::default();
        cursor.iter().for_each(|cursor| params.set("cursor", cursor));
        let page = match connection.channel.ask(kind.method(), &own_params(params, connection.era())).await? {
            Outcome::Result(page) => page,
            // Many servers declare resources, and have no templates to list.
            Outcome::Error(error)
                if Object::or_empty(Some(&error)).read("code") == Some(code::METHOD_NOT_FOUND) =>
            {
                break;
            }
            // Such a server may take anyone's handshake, and list only for those who are signed in.
            Outcome::Error(_)
                if channel.profile.credentials.takes_callers_own()
                    && channel.context.forwarded.is_empty() =>
            {
                break;
            }
            failed if kind == ListKind::Tools => {
                return Err(SourceError::new(
                    ErrorKind::Sent,
                    format!("{} failed: {}", kind.method(), describe_error(&failed)),
                ));
            }
            failed => {
                tracing::warn!(%server, method = kind.method(), cause = describe_error(&failed).as_str(), "a list could not be read");
                break;
            }
        };
        bytes += page.as_str().len();
        let page = Object::or_empty(Some(&page));
        let is_new = |item: &Json| {
            Object::or_empty(Some(item)).string(kind.key()).is_some_and(|key| keys.insert(key.into_owned()))
        };
        items.extend(page.read::<Vec<Json>>(kind.field()).unwrap_or_default().into_iter().filter(is_new));
        cursor = page.string("nextCursor").map(String::from).filter(|cursor| !cursor.is_empty());
        match &cursor {
            None => break,
            Some(next) if cursors.insert(next.clone()) && cursors.len() < MAX_PAGES && bytes < MAX_BYTES => {}
            Some(_) => {
                tracing::warn!(%server, method = kind.method(), "the pages of a list loop or never end; keeping those read");
                break;
            }
        }
    }
    Ok(items)
}
