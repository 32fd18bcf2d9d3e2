//! Which questions a client has said it can answer.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Json, Object, meta, method};

/// The part of a client's capabilities that decides what it may be sent. It fits in a session id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Abilities(pub u8);

impl Abilities {
    pub const NONE: Self = Self(0);
    pub const SAMPLING: Self = Self(1);
    pub const SAMPLING_TOOLS: Self = Self(1 << 1);
    pub const ELICITATION_FORM: Self = Self(1 << 2);
    pub const ELICITATION_URL: Self = Self(1 << 3);
    pub const ROOTS: Self = Self(1 << 4);
    /// Every kind of question.
    pub const ALL: Self = Self((1 << 5) - 1);
    /// The tasks extension: the client can be given a task in place of a result.
    pub const TASKS: Self = Self(1 << 5);
    /// The extension of MCP Apps: the client can show a tool's web page.
    pub const APPS: Self = Self(1 << 6);
    /// The client says when its roots change.
    pub const ROOTS_CHANGES: Self = Self(1 << 7);
    /// What mcpq declares to a server that many callers share.
    pub const SHARED: Self = Self(Self::ALL.0 | Self::APPS.0);

    pub fn declared_in(capabilities: &Object<'_>) -> Self {
        let mut bits: u8 = 0;
        let mut grant = |ability: Self, declared: bool| {
            if declared {
                bits |= ability.0;
            }
        };
        if let Some(sampling) = capabilities.object("sampling") {
            grant(Self::SAMPLING, true);
            grant(Self::SAMPLING_TOOLS, sampling.has("tools"));
        }
        if let Some(elicitation) = capabilities.object("elicitation") {
            // An empty object means forms, as it did before there were modes.
            grant(Self::ELICITATION_FORM, elicitation.has("form") || !elicitation.has("url"));
            grant(Self::ELICITATION_URL, elicitation.has("url"));
        }
        if let Some(roots) = capabilities.object("roots") {
            grant(Self::ROOTS, true);
            grant(Self::ROOTS_CHANGES, roots.read("listChanged") == Some(true));
        }
        if let Some(extensions) = capabilities.object("extensions") {
            grant(Self::TASKS, extensions.has(meta::TASKS));
            grant(Self::APPS, extensions.has(meta::APPS));
        }
        Self(bits)
    }

    /// What it takes to answer a server's request. `None` if the method is no question for a client.
    pub fn needed_for(method: &str, params: Option<&Json>) -> Option<Self> {
        let params = Object::or_empty(params);
        Some(match method {
            method::SAMPLE if params.has("tools") => Self(Self::SAMPLING.0 | Self::SAMPLING_TOOLS.0),
            method::SAMPLE => Self::SAMPLING,
            method::ELICIT if params.string("mode").as_deref() == Some("url") => Self::ELICITATION_URL,
            method::ELICIT => Self::ELICITATION_FORM,
            method::LIST_ROOTS => Self::ROOTS,
            _ => return None,
        })
    }

    /// The kinds of question that the members of `inputResponses` could be taken to answer. Each kind has a member
    /// that only its answer has, and some decoders ignore the case of a key.
    pub fn answered_in(answers: &Object<'_>) -> Self {
        let answers = answers.iter().filter_map(|(_, answer)| serde_json::from_str(answer.get()).ok());
        let kinds_of = |answer: Object<'_>| {
            let kind_of = |key: &str| match key.to_uppercase().as_str() {
                "MODEL" => Self::SAMPLING.0,
                "ACTION" => Self::ELICITATION_FORM.0,
                "ROOTS" => Self::ROOTS.0,
                _ => 0,
            };
            answer.iter().fold(0, |kinds, (key, _)| kinds | kind_of(key))
        };
        Self(answers.fold(0, |kinds, answer| kinds | kinds_of(answer)))
    }

    /// These, less each kind of question that is not among `allowed`.
    pub fn limited_to(self, allowed: Self) -> Self {
        Self(self.0 & (allowed.0 | !Self::ALL.0))
    }

    pub fn covers(self, needed: Self) -> bool {
        self.0 & needed.0 == needed.0
    }

    /// As a `ClientCapabilities` object.
    pub fn to_capabilities(self) -> Value {
        let mut capabilities = json!({});
        for (ability, path) in [
            (Self::SAMPLING, &["sampling"][..]),
            (Self::SAMPLING_TOOLS, &["sampling", "tools"]),
            (Self::ELICITATION_FORM, &["elicitation", "form"]),
            (Self::ELICITATION_URL, &["elicitation", "url"]),
            (Self::ROOTS, &["roots"]),
            (Self::TASKS, &["extensions", meta::TASKS]),
        ] {
            if self.covers(ability) {
                let member = path.iter().fold(&mut capabilities, |value, key| &mut value[key]);
                *member = json!({});
            }
        }
        if self.covers(Self::APPS) {
            capabilities["extensions"][meta::APPS] = json!({ "mimeTypes": ["text/html;profile=mcp-app"] });
        }
        capabilities
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn declared(text: &str) -> Abilities {
        Abilities::declared_in(&Json::parse(text).unwrap().object().unwrap())
    }

    #[test]
    fn bare_elicitation_means_forms_only() {
        assert_eq!(declared(r#"{"elicitation":{}}"#), Abilities::ELICITATION_FORM);
        assert_eq!(declared(r#"{"elicitation":{"url":{}}}"#), Abilities::ELICITATION_URL);
    }

    #[test]
    fn capabilities_read_back_as_the_same_abilities() {
        assert_eq!(declared(&Abilities::ALL.to_capabilities().to_string()), Abilities::ALL);
    }
}
