//! The arguments of an operation's tool.

use serde_json::{Map, Value};

use super::schema::clip;

/// A tool's input schema, as it is put together.
#[derive(Default)]
pub(super) struct Arguments {
    pub(super) properties: Map<String, Value>,
    pub(super) required: Vec<String>,
}

impl Arguments {
    /// Adds one under a name that model APIs take and no other has, and gives that name.
    pub(super) fn add(
        &mut self,
        name: &str,
        place: &str,
        schema: Map<String, Value>,
        required: bool,
    ) -> String {
        let words: Vec<_> = name
            .split(|c: char| !c.is_ascii_alphanumeric() && !"_-.".contains(c))
            .filter(|it| !it.is_empty())
            .collect();
        let plain = clip(&words.join("_"), 50).to_owned();
        let candidates = [plain.clone(), format!("{place}_{plain}")]
            .into_iter()
            .chain((2..).map(|count| format!("{place}_{plain}_{count}")));
        let name = candidates
            .into_iter()
            .find(|it| !it.is_empty() && !self.properties.contains_key(it))
            .unwrap_or_default();
        self.properties.insert(name.clone(), schema.into());
        self.required.extend(required.then(|| name.clone()));
        name
    }
}
