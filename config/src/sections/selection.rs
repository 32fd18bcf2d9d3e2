//! Which tools, prompts and resources a toolset, a key or a token's rule stands for.

use mcpq_protocol::ListKind;

use crate::read::{Field, Section};
use crate::values::Patterns;

/// Globs over the names that things have at `/mcp`, and over URIs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Globs {
    tools: Patterns,
    prompts: Patterns,
    resources: Patterns,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    /// `None` if no list was given, which selects everything.
    pub allow: Option<Globs>,
    pub deny: Globs,
}

impl Globs {
    fn read(section: &mut Section<'_>) -> Option<Self> {
        let lists = ["tools", "prompts", "resources"].map(|key| section.read(key, Field::patterns));
        if lists.iter().all(Option::is_none) {
            return None;
        }
        let [tools, prompts, resources] = lists.map(Option::unwrap_or_default);
        Some(Self { tools, prompts, resources })
    }

    pub fn of(&self, kind: ListKind) -> &Patterns {
        match kind {
            ListKind::Tools => &self.tools,
            ListKind::Prompts => &self.prompts,
            ListKind::Resources | ListKind::Templates => &self.resources,
        }
    }
}

impl Selection {
    pub(crate) fn read(section: &mut Section<'_>) -> Self {
        section.refuse_blank(&["tools", "prompts", "resources", "toolsets"]);
        Self {
            allow: Globs::read(section),
            deny: section.read("deny", |deny| deny.section(Globs::read)).unwrap_or_default(),
        }
    }
}
