//! What operators have decided about a server: what is switched off, and which definitions are pinned.
//!
//! Gateways keep a copy, and put it back if the bus loses it. So a row is never removed, only changed.

use std::collections::{BTreeMap, BTreeSet};

use mcpq_protocol::{Era, Json, Object, ServerName, digest};
use serde::{Deserialize, Serialize};

use crate::backend::{Edit, Fallible};
use crate::{Bus, Definition, Notice, Table};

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

    fn row(&self) -> String {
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
        for (era, tool) in definition
            .listings
            .iter()
            .flat_map(|(era, listing)| listing.tools.iter().map(move |tool| (*era, tool)))
        {
            let name = Object::or_empty(Some(tool)).string("name").unwrap_or_default().into_owned();
            pins.0.entry(name).or_default().push((era, tool.clone()));
        }
        pins
    }

    /// The tools of `definition` that are new, or differ from their pins in more than spelling.
    pub fn changes(&self, definition: &Definition) -> Vec<Change> {
        let change = |(tool, current): (String, Vec<(Era, Json)>)| {
            let pinned = self.0.get(&tool).map_or(&[][..], Vec::as_slice);
            let is_pinned = |json: &Json| {
                pinned.iter().any(|(_, pinned)| pinned == json || pinned.canonical() == json.canonical())
            };
            let (era, changed) = current.iter().find(|(_, json)| !is_pinned(json))?;
            let pinned = pinned
                .iter()
                .find(|(pinned, _)| pinned == era)
                .or(pinned.first())
                .map(|(_, json)| json.clone());
            Some(Change {
                tool,
                version: digest(Json::of(&current).as_str().as_bytes())[..12].into(),
                pinned,
                current: changed.clone(),
            })
        };
        Self::of(definition).0.into_iter().filter_map(change).collect()
    }

    pub fn withheld(&self, definition: &Definition) -> BTreeSet<String> {
        self.changes(definition).into_iter().map(|change| change.tool).collect()
    }

    pub fn accept(&mut self, tool: &str, definition: &Definition) {
        self.0.extend(Self::of(definition).0.remove_entry(tool));
    }
}

impl Bus {
    fn control_table(&self) -> Table<'_, Control> {
        self.table("controls")
    }

    pub async fn controls(&self) -> Fallible<BTreeMap<String, Control>> {
        self.control_table().rows().await
    }

    /// With `restoring`, only if there is no such row.
    pub async fn set_control(&self, control: &Control, restoring: bool) -> Fallible<()> {
        self.write_controls(vec![self.control_table().edit(&control.row(), Some(control))], restoring).await
    }

    pub async fn pins(&self, server: &ServerName) -> Fallible<Option<Pins>> {
        self.table("pins").row(server.as_str()).await
    }

    /// With `restoring`, only if the server has none.
    pub async fn set_pins(&self, server: &ServerName, pins: &Pins, restoring: bool) -> Fallible<()> {
        let control =
            Control::Pins { server: server.clone(), version: digest(Json::of(pins).as_str().as_bytes()) };
        let edits = vec![
            self.control_table().edit(&control.row(), Some(&control)),
            self.table("pins").edit(server.as_str(), Some(pins)),
        ];
        self.write_controls(edits, restoring).await
    }

    async fn write_controls(&self, edits: Vec<Edit>, only_if_absent: bool) -> Fallible<()> {
        self.backend()
            .edit_tables(&edits.into_iter().map(|edit| Edit { only_if_absent, ..edit }).collect::<Vec<_>>())
            .await?;
        self.announce(Notice::CatalogChanged).await
    }
}
