//! Text with `{placeholders}` for a call's arguments.

use std::fmt;

/// Only `{name}` is a placeholder, so JSON and code need no escaping. `{{name}}` is the text `{name}`.
#[derive(Clone, PartialEq, Eq)]
pub struct Template(Vec<Part>);

#[derive(Clone, PartialEq, Eq)]
enum Part {
    Text(String),
    Argument(String),
}

impl Template {
    pub fn parse(mut text: &str) -> Self {
        let mut parts = Vec::new();
        let mut literal = String::new();
        while let Some((before, after)) = text.split_once('{') {
            literal += before;
            let escaped = after
                .strip_prefix('{')
                .and_then(|rest| rest.split_once("}}"))
                .filter(|(name, _)| is_name(name));
            let placeholder = after.split_once('}').filter(|(name, _)| is_name(name));
            text = match (escaped, placeholder) {
                (Some((name, rest)), _) => {
                    literal.extend(["{", name, "}"]);
                    rest
                }
                (None, Some((name, rest))) => {
                    parts.extend([Part::Text(std::mem::take(&mut literal)), Part::Argument(name.into())]);
                    rest
                }
                (None, None) => {
                    literal.push('{');
                    after
                }
            };
        }
        parts.push(Part::Text(literal + text));
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        Self(parts)
    }

    pub fn arguments(&self) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter_map(|part| if let Part::Argument(name) = part { Some(name.as_str()) } else { None })
    }

    /// The argument's name, if the template is nothing but one placeholder.
    pub fn sole_argument(&self) -> Option<&str> {
        self.arguments().next().filter(|_| self.0.len() == 1)
    }

    /// The text before the first placeholder.
    pub fn head(&self) -> &str {
        if let Some(Part::Text(text)) = self.0.first() { text } else { "" }
    }

    /// `None` if an argument has no value.
    pub fn fill(&self, mut value: impl FnMut(&str) -> Option<String>) -> Option<String> {
        let text = |part: &Part| match part {
            Part::Text(text) => Some(text.clone()),
            Part::Argument(name) => value(name),
        };
        self.0.iter().map(text).collect()
    }
}

fn is_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// Its fixed text may hold a secret.
impl fmt::Debug for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.arguments()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_in_single_braces_are_placeholders() {
        let template = Template::parse(r#"{"a":{x}} {{y}} {} {1} {x"#);
        assert_eq!(template.fill(|name| Some(format!("<{name}>"))).unwrap(), r#"{"a":<x>} {y} {} {1} {x"#);
    }
}
