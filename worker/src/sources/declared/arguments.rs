//! The values that fill a declared tool's placeholders.

use mcpq_config::Template;
use mcpq_protocol::{Json, Object};
use serde_json::Value;

use crate::sources::encode::{check_spread, text_of};

/// A call's arguments, with the defaults of their schema behind them.
pub(super) struct Arguments<'a> {
    pub(super) given: Object<'a>,
    pub(super) schema: &'a Value,
}

impl Arguments<'_> {
    pub(super) fn json(&self, name: &str) -> Option<Json> {
        let default = || self.schema["properties"][name].get("default").map(Json::of);
        self.given.json(name).filter(|value| value.as_str() != "null").or_else(default)
    }

    pub(super) fn text(&self, name: &str) -> Option<String> {
        self.json(name).as_ref().map(text_of)
    }

    /// `None` if the template names an argument that was left out.
    pub(super) fn fill(&self, template: &Template) -> Option<String> {
        template.fill(|name| self.text(name))
    }

    /// What a template stands for: one text, or for a lone placeholder each item of a list, or nothing
    /// if an argument was left out.
    pub(super) fn texts(&self, template: &Template) -> Result<Vec<String>, String> {
        let Some((name, list)) = template
            .sole_argument()
            .and_then(|name| Some((name, self.json(name)?)))
            .filter(|(_, value)| value.as_str().starts_with('['))
        else {
            return Ok(self.fill(template).into_iter().collect());
        };
        check_spread(name, &list)?;
        Ok(list.read::<Vec<Json>>().unwrap_or_default().iter().map(text_of).collect())
    }
}
