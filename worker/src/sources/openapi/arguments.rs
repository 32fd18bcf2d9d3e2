//! The arguments of an operation's tool.

use serde_json::{Map, Value};

use super::schema::clip;

const MAX_NAME: usize = 50;

/// A tool's input schema, as it is put together.
#[derive(Default)]
pub(super) struct Arguments {
    pub(super) properties: Map<String, Value>,
    pub(super) required: Vec<String>,
}

impl Arguments {
    /// Adds one under a name that model APIs take and no other has, and gives that name. `prefix` is put
    /// before a name that is taken.
    pub(super) fn add(
        &mut self,
        name: &str,
        prefix: &str,
        schema: Map<String, Value>,
        required: bool,
    ) -> String {
        let name = self.unused_name(&sanitize(name), prefix);
        self.properties.insert(name.clone(), schema.into());
        if required {
            self.required.push(name.clone());
        }
        name
    }

    /// The first that is free of `name`, `prefix_name`, `prefix_name_2` and so on.
    fn unused_name(&self, name: &str, prefix: &str) -> String {
        if !name.is_empty() && !self.properties.contains_key(name) {
            return name.to_owned();
        }
        let mut candidate = format!("{prefix}_{name}");
        let mut count = 1;
        while self.properties.contains_key(&candidate) {
            count += 1;
            candidate = format!("{prefix}_{name}_{count}");
        }
        candidate
    }
}

fn sanitize(name: &str) -> String {
    let is_separator = |c: char| !c.is_ascii_alphanumeric() && !"_-.".contains(c);
    let words: Vec<&str> = name.split(is_separator).filter(|word| !word.is_empty()).collect();
    clip(&words.join("_"), MAX_NAME).to_owned()
}
