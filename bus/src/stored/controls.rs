//! An operator's decisions about a server: switches, and pinned definitions.

use std::collections::{BTreeMap, BTreeSet};

use mcpq_protocol::{Era, Json, Object, ServerName};
use serde::{Deserialize, Serialize};

use super::catalog::Definition;
use mcpq_protocol::digest;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Control {
    /// A tool or, with none, the whole server.
    Switch { server: ServerName, tool: Option<String>, on: bool },
    /// The version of a server's [`Pins`], which are too large to read on every round.
    Pins { server: ServerName, version: String },
}

/// The accepted definition of each tool, in each era that the server speaks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pins(BTreeMap<String, Vec<(Era, Json)>>);

/// A tool that is withheld.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub tool: String,
    /// Of `current`. Accepting names it, so that what is accepted is what was seen.
    pub version: String,
    /// `None` for a new tool.
    pub pinned: Option<Json>,
    pub current: Json,
}

impl Control {
    pub fn server(&self) -> &ServerName {
        let (Self::Switch { server, .. } | Self::Pins { server, .. }) = self;
        server
    }

    /// Its row in the table of controls.
    pub(crate) fn row(&self) -> String {
        match self {
            Self::Switch { server, tool: Some(tool), .. } => format!("switch:{server}:{tool}"),
            Self::Switch { server, tool: None, .. } => format!("switch:{server}"),
            Self::Pins { server, .. } => format!("pins:{server}"),
        }
    }
}

impl Pins {
    pub fn of(definition: &Definition) -> Self {
        let mut pins = Self::default();
        for (era, listing) in &definition.listings {
            for tool in &listing.tools {
                let name = Object::or_empty(Some(tool)).string("name").unwrap_or_default().into_owned();
                pins.0.entry(name).or_default().push((*era, tool.clone()));
            }
        }
        pins
    }

    /// The tools of `definition` that are new, or differ from their pins in more than spelling.
    pub fn changes(&self, definition: &Definition) -> Vec<Change> {
        let tools = Self::of(definition).0.into_iter();
        tools.filter_map(|(tool, current)| self.change(tool, &current)).collect()
    }

    fn change(&self, tool: String, current: &[(Era, Json)]) -> Option<Change> {
        let pinned = self.0.get(&tool).map_or(&[][..], Vec::as_slice);
        let is_pinned = |json: &Json| {
            pinned.iter().any(|(_, pinned)| pinned == json || pinned.canonical() == json.canonical())
        };
        let (era, changed) = current.iter().find(|(_, json)| !is_pinned(json))?;
        let counterpart = pinned.iter().find(|(pinned_era, _)| pinned_era == era).or(pinned.first());
        Some(Change {
            tool,
            version: digest(Json::of(current).as_str().as_bytes())[..12].into(),
            pinned: counterpart.map(|(_, json)| json.clone()),
            current: changed.clone(),
        })
    }

    pub fn withheld(&self, definition: &Definition) -> BTreeSet<String> {
        self.changes(definition).into_iter().map(|change| change.tool).collect()
    }

    pub fn accept(&mut self, tool: &str, definition: &Definition) {
        if let Some(current) = Self::of(definition).0.remove(tool) {
            self.0.insert(tool.into(), current);
        }
    }
}
