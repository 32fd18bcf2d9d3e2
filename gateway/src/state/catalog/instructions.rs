//! Servers' instructions for a model, naming tools and prompts as the endpoint lists them.

use std::collections::{BTreeMap, HashMap};

use mcpq_protocol::{ListKind, ServerName};

use super::server::Server;
use super::view::View;
use crate::request::Policy;

/// The listed names of a server's tools and prompts, by its own names for them.
type Renames<'a> = HashMap<&'a str, &'a str>;

/// Those of the servers that the caller may use something of.
pub(crate) fn instructions(view: &View, policy: Option<&Policy>) -> Option<String> {
    let text_of = |server: &Server| {
        server
            .listing(view.era)?
            .instructions
            .clone()
            .filter(|text| view.sole.is_some() || !text.trim().is_empty())
    };
    let texts: Vec<_> = view.servers().filter_map(|server| Some((&server.name, text_of(server)?))).collect();
    if texts.is_empty() {
        return None;
    }
    let usable = renames_by_server(view, policy);
    let mut sections = Vec::new();
    for (server, text) in texts {
        let text = match usable.get(server) {
            Some(renames) => rename(&text, renames),
            None if policy.is_none() => text,
            None => continue,
        };
        sections.push(if view.sole.is_some() { text } else { format!("# {server}\n\n{text}") });
    }
    (!sections.is_empty()).then(|| sections.join("\n\n"))
}

/// Has an entry for each server of which the caller sees anything.
fn renames_by_server<'a>(view: &'a View, policy: Option<&'a Policy>) -> HashMap<&'a ServerName, Renames<'a>> {
    let mut by_server: HashMap<_, Renames<'_>> = HashMap::new();
    for entry in ListKind::ALL.into_iter().flat_map(|kind| view.visible(kind, policy)) {
        let renames = by_server.entry(&entry.server.name).or_default();
        if entry.name != entry.item.key {
            renames.entry(&entry.item.key).or_insert(&entry.name);
        }
    }
    by_server
}

/// Replaces each word that surely names a tool or prompt. A plain word in running text may not, so it stays,
/// and a note at the end gives the listed name.
fn rename(text: &str, renames: &Renames<'_>) -> String {
    let is_in_name = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-' | '.' | '/');
    let mut renamed = String::with_capacity(text.len());
    let mut doubtful = BTreeMap::new();
    let mut rest = text;
    while let Some(start) = rest.find(is_in_name) {
        renamed += &rest[..start];
        rest = &rest[start..];
        let (run, after) = rest.split_at(rest.find(|c| !is_in_name(c)).unwrap_or(rest.len()));
        // A full stop ends the sentence, not the name.
        let word = run.trim_end_matches('.');
        match renames.get(word) {
            Some(listed) if is_surely_a_name(&renamed, word, after) => renamed += listed,
            Some(listed) => {
                doubtful.insert(word, listed);
                renamed += word;
            }
            None => renamed += word,
        }
        renamed += &run[word.len()..];
        rest = after;
    }
    renamed += rest;
    if !doubtful.is_empty() {
        let notes: Vec<_> =
            doubtful.iter().map(|(own, listed)| format!("`{own}` is listed as `{listed}`")).collect();
        renamed += &format!("\n\nHere, {}.", notes.join(", "));
    }
    renamed
}

fn is_surely_a_name(before: &str, word: &str, after: &str) -> bool {
    let is_quoted =
        ['`', '"', '\''].into_iter().any(|quote| before.ends_with(quote) && after.starts_with(quote));
    let is_plain_word = word.chars().skip(1).all(char::is_lowercase);
    is_quoted || after.starts_with('(') || !is_plain_word
}
