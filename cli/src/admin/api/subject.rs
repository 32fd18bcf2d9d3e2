//! The body of a request that changes something about a server or a tool.

use mcpq_bus::{Bus, Definition};
use mcpq_protocol::{ListKind, Object, ServerName};
use serde::Deserialize;

use crate::admin::problem::Problem;

/// What a change applies to: a server, or one of its tools by the server's own name for it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Subject {
    pub(super) server: ServerName,
    pub(super) tool: Option<String>,
    /// For a switch.
    pub(super) on: Option<bool>,
    /// For a pin.
    pub(super) version: Option<String>,
    /// For a grant.
    pub(super) principal: Option<String>,
    pub(super) toolset: Option<String>,
    pub(super) duration: Option<String>,
}

impl Subject {
    pub(super) fn parse(body: &[u8]) -> Result<Self, Problem> {
        serde_json::from_slice(body).map_err(|cause| Problem::bad_request(&cause.to_string()))
    }

    /// The server's definition. A misspelt name is refused, rather than quietly having no effect.
    pub(super) async fn look_up(&self, bus: &Bus) -> Result<Definition, Problem> {
        let definition = bus.definition(&self.server).await?.ok_or_else(|| Problem::no_such("server"))?;
        let is_listed = self.tool.as_deref().is_none_or(|name| lists_tool(&definition, name));
        // A server may list some tools only to those who are signed in.
        let may_be_unlisted = !definition.terms.forward_headers.is_empty() || self.on == Some(true);
        if !is_listed && !may_be_unlisted {
            return Err(Problem::no_such("tool; give the server's own name for it, without the prefix"));
        }
        Ok(definition)
    }
}

fn lists_tool(definition: &Definition, name: &str) -> bool {
    let mut tools = definition.listings.iter().flat_map(|(_, listing)| listing.items(ListKind::Tools));
    tools.any(|tool| Object::or_empty(Some(tool)).string("name").as_deref() == Some(name))
}
