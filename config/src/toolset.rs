//! An entry of the `toolsets` section.

use crate::Patterns;
use crate::read::{Field, Section};

/// A named selection of what `/mcp` serves.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Toolset {
    pub tools: Patterns,
    pub prompts: Patterns,
    /// Over URIs and URI templates.
    pub resources: Patterns,
}

impl Toolset {
    pub(crate) const NAME_RULE: &str = "a toolset's name is 1 to 64 letters, digits, `_` or `-`";

    pub(crate) fn read(section: &mut Section<'_>) -> Self {
        let mut patterns = |key| section.read(key, Field::patterns).unwrap_or_default();
        Self { tools: patterns("tools"), prompts: patterns("prompts"), resources: patterns("resources") }
    }
}
