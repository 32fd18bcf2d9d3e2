//! Whom an isolated instance serves, and what it lists for them.

use std::collections::BTreeMap;

use mcpq_protocol::{Era, Json, ListKind, digest};
use serde::{Deserialize, Serialize};

use super::call::{Caller, Owner};
use super::ids::Token;
use super::wire;

/// Whom an instance is for.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tenant {
    /// Without an owner the instance keeps no state that matters, so any worker may start its own.
    pub owner: Option<Owner>,
    /// A digest of the headers that are forwarded to it.
    pub credential: Option<Token>,
}

impl Tenant {
    /// Stands for the tenant in the key of a record.
    pub fn digest(&self) -> String {
        digest(Json::of(self).as_str().as_bytes())
    }
}

impl Owner {
    /// Who owns the instance that an isolated server has for `caller`. `None` for a caller whom nothing
    /// identifies, whose every call gets an instance of its own.
    pub fn of(caller: &Caller, per_session: bool) -> Option<Self> {
        match (caller.session, &caller.principal) {
            (Some(session), _) if per_session => Some(Self::Session(session)),
            (None, None) if per_session => None,
            (_, principal) => Some(Self::Principal(principal.clone())),
        }
    }
}

/// The lists that an isolated instance has changed. Its others are as in the catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OwnLists {
    /// The one in which the instance is spoken to.
    pub era: Era,
    lists: BTreeMap<String, Vec<Json>>,
}

impl OwnLists {
    pub fn new(era: Era) -> Self {
        Self { era, lists: BTreeMap::new() }
    }

    pub fn get(&self, kind: ListKind) -> Option<&[Json]> {
        self.lists.get(kind.field()).map(Vec::as_slice)
    }

    pub fn set(&mut self, kind: ListKind, items: Vec<Json>) {
        self.lists.insert(kind.field().into(), items);
    }

    pub fn version(&self) -> String {
        digest(&wire::encode(self))
    }
}
