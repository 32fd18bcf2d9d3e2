//! Matching URIs against RFC 6570 templates, in time linear in the URI.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use percent_encoding::percent_decode_str;
use regex::Regex;

/// A URI template of any level, used in reverse: from a URI to its variables.
#[derive(Debug)]
pub struct UriTemplate {
    /// The text before the first expression, which rules out most URIs without a regex.
    prefix: String,
    pattern: String,
    expressions: Vec<Expression>,
    compiled: OnceLock<Option<Regex>>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid URI template: {0}")]
pub struct InvalidTemplate(&'static str);

#[derive(Debug)]
struct Expression {
    operator: Option<char>,
    variables: Vec<String>,
    exploded: bool,
}

impl UriTemplate {
    pub fn parse(template: &str) -> Result<Self, InvalidTemplate> {
        let mut parts = template.split('{');
        let prefix = parts.next().unwrap_or_default();
        let mut pattern = format!("(?s)^{}", literal_pattern(prefix)?);
        let mut expressions = Vec::new();
        for part in parts {
            let (inside, after) = part.split_once('}').ok_or(InvalidTemplate("a `{` is never closed"))?;
            let expression = Expression::parse(inside)?;
            pattern += &format!("({}){}", expression.pattern(), literal_pattern(after)?);
            expressions.push(expression);
        }
        pattern.push('$');
        Ok(Self { prefix: prefix.into(), pattern, expressions, compiled: OnceLock::new() })
    }

    /// The decoded variables of `uri`, or `None` if the template cannot have produced it.
    pub fn matches(&self, uri: &str) -> Option<BTreeMap<String, String>> {
        if !uri.starts_with(&self.prefix) {
            return None;
        }
        let regex = self.compiled.get_or_init(|| Regex::new(&self.pattern).ok()).as_ref()?;
        let captures = regex.captures(uri)?;
        let mut variables = BTreeMap::new();
        for (expression, text) in self.expressions.iter().zip(captures.iter().skip(1)) {
            expression.extract(text?.as_str(), &mut variables);
        }
        Some(variables)
    }

    /// How much of the template is fixed at its start. Of two that match, the longer is meant.
    pub fn specificity(&self) -> usize {
        self.prefix.len()
    }
}

fn literal_pattern(text: &str) -> Result<String, InvalidTemplate> {
    if text.contains('}') { Err(InvalidTemplate("a `}` is never opened")) } else { Ok(regex::escape(text)) }
}

impl Expression {
    fn parse(text: &str) -> Result<Self, InvalidTemplate> {
        let operator = text.chars().next().filter(|c| "+#./;?&".contains(*c));
        let list = &text[operator.map_or(0, char::len_utf8)..];
        let name = |spec: &str| spec.trim().split([':', '*']).next().unwrap_or_default().to_owned();
        let variables: Vec<String> = list.split(',').map(name).collect();
        if variables.iter().any(String::is_empty) {
            return Err(InvalidTemplate("a variable has no name"));
        }
        Ok(Self { operator, variables, exploded: list.ends_with('*') })
    }

    fn pattern(&self) -> String {
        let times = if self.exploded { "*".into() } else { format!("{{0,{}}}", self.variables.len()) };
        match self.operator {
            // Servers write `{path*}` for a whole path, although the RFC would encode its slashes.
            None if self.exploded => "[^?#]+".into(),
            None => "[^/?#]+?".into(),
            Some('+') => ".+?".into(),
            Some('#') => "(?:#.*)?".into(),
            Some('.') => format!(r"(?:\.[^/?#.]*){times}"),
            Some('/') => format!("(?:/[^/?#]*){times}"),
            Some(';') => "(?:;[^/?#]*)?".into(),
            Some('?') => r"(?:\?[^#]*?)?".into(),
            Some(_) => "(?:&[^#]*)?".into(),
        }
    }

    fn extract(&self, text: &str, variables: &mut BTreeMap<String, String>) {
        let decode = |value: &str| percent_decode_str(value).decode_utf8_lossy().into_owned();
        let (text, separator) = match self.operator {
            None | Some('+') => (text, ','),
            _ if text.is_empty() => return,
            Some('#') => (&text[1..], ','),
            Some('?') => (&text[1..], '&'),
            Some(operator) => (&text[1..], operator),
        };
        if matches!(self.operator, Some(';' | '?' | '&')) {
            for pair in text.split(separator) {
                let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
                if self.exploded || self.variables.iter().any(|variable| variable == name) {
                    variables.insert(decode(name), decode(value));
                }
            }
        } else {
            let values = text.splitn(self.variables.len(), separator).map(decode);
            variables.extend(self.variables.iter().cloned().zip(values));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variables(template: &str, uri: &str) -> Option<String> {
        let found = UriTemplate::parse(template).unwrap().matches(uri)?;
        Some(found.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn every_operator_matches() {
        for (template, uri, expected) in [
            ("a://{id}/data", "a://x%20y/data", "id=x y"),
            ("a://{x,y}", "a://1,2", "x=1 y=2"),
            ("file:///{+path}", "file:///a/b.txt", "path=a/b.txt"),
            ("a://x{#part}", "a://x#top", "part=top"),
            ("a://{name}{.ext}", "a://notes.md", "ext=md name=notes"),
            ("a://x{/a,b}", "a://x/1/2", "a=1 b=2"),
            ("a://x{/path*}", "a://x/1/2/3", "path=1/2/3"),
            ("a://x{;w,h}", "a://x;w=1;h", "h= w=1"),
            ("a://{+p}{?q,n}", "a://x/y?n=2&q=a%26b", "n=2 p=x/y q=a&b"),
            ("a://x{?q}", "a://x", ""),
            ("a://x?v=1{&q}", "a://x?v=1&q=2", "q=2"),
            ("a://{id:3}", "a://abc", "id=abc"),
        ] {
            assert_eq!(variables(template, uri).as_deref(), Some(expected), "{template}");
        }
    }

    #[test]
    fn a_simple_variable_stops_at_a_slash() {
        assert_eq!(variables("a://{id}", "a://1/2"), None);
        assert_eq!(variables("a://{id}", "a://"), None);
        assert_eq!(variables("a.b://{id}", "axb://1"), None);
    }

    #[test]
    fn unbalanced_braces_are_refused() {
        for template in ["a://{id", "a://id}", "a://{}", "a://{{a}}"] {
            assert!(UriTemplate::parse(template).is_err(), "{template}");
        }
    }
}
