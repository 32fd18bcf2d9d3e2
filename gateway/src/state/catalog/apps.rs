//! What a tool's definition says about MCP Apps: web pages that a client shows for a tool, and that call their
//! server's tools in turn.

use mcpq_protocol::{Object, links, meta};

/// Who may call a tool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Audience {
    pub(crate) models: bool,
    pub(crate) apps: bool,
}

impl Audience {
    pub(crate) const EVERYONE: Self = Self { models: true, apps: true };

    pub(crate) fn of(tool: &Object<'_>) -> Self {
        let listed = || tool.object(meta::KEY)?.object("ui")?.read::<Vec<String>>("visibility");
        let Some(listed) = listed() else { return Self::EVERYONE };
        let includes = |wanted: &str| listed.iter().any(|name| name == wanted);
        Self { models: includes("model"), apps: includes("app") }
    }
}

/// Whether a tool has a page, or is meant for one. Older servers use the flat key.
pub(super) fn is_part_of_app(tool: &Object<'_>) -> bool {
    tool.object(meta::KEY).is_some_and(|tags| tags.has("ui") || tags.has("ui/resourceUri"))
}

/// The URIs of a tool's page, under each of the keys that may name it.
pub(super) fn pages(tool: &Object<'_>) -> Vec<String> {
    let mut pages = Vec::new();
    if tool.has(meta::KEY) {
        links::replace_pages(&mut tool.clone(), &mut |page| {
            pages.push(page.into());
            None
        });
    }
    pages
}
