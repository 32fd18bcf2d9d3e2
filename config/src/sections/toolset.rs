//! An entry of the `toolsets` section.

use super::selection::Selection;
use crate::read::{Field, Section};

/// A named selection of what `/mcp` serves.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Toolset {
    pub selection: Selection,
    /// List three tools that search, describe and call the rest, in place of their definitions.
    pub search: bool,
}

impl Toolset {
    pub(crate) const NAME_RULE: &str = "a toolset's name is 1 to 64 letters, digits, `_` or `-`";

    pub(crate) fn read(section: &mut Section<'_>) -> Self {
        Self {
            selection: Selection::read(section),
            search: section.read("search", Field::flag).unwrap_or(false),
        }
    }
}
