//! Ranked lexical search over tools: BM25, with a name's words counting for more than a description's.

use std::collections::HashMap;

use mcpq_protocol::Object;

use super::entry::Entry;

/// The customary BM25 constants: how soon repeats stop counting, and how much length is held against a text.
const SATURATION: f32 = 1.2;
const LENGTH_BIAS: f32 = 0.75;
const NAME_WEIGHT: f32 = 3.;
const SUMMARY_WEIGHT: f32 = 3.;
const MAX_QUERY_WORDS: usize = 64;
const STOP_WORDS: [&str; 24] = [
    "a", "an", "the", "of", "for", "to", "in", "on", "is", "are", "and", "or", "my", "me", "i", "it", "this",
    "that", "with", "by", "from", "be", "do", "can",
];

pub(super) struct Index {
    /// For each word, the tools that have it, and its weighted count in each.
    postings: HashMap<String, Vec<(usize, f32)>>,
    lengths: Vec<f32>,
}

impl Index {
    pub(super) fn new(entries: &[Entry]) -> Self {
        let mut index = Self { postings: HashMap::new(), lengths: Vec::new() };
        for (position, entry) in entries.iter().enumerate() {
            let tool = Object::or_empty(Some(&entry.item.json));
            let title = tool.string("title").unwrap_or_default();
            let description = tool.string("description").unwrap_or_default();
            let (summary, rest) = description.split_once('\n').unwrap_or((&description, ""));
            let mut counts: HashMap<String, f32> = HashMap::new();
            for (text, weight) in
                [(&*entry.name, NAME_WEIGHT), (&title, SUMMARY_WEIGHT), (summary, SUMMARY_WEIGHT), (rest, 1.)]
            {
                for word in words(text) {
                    *counts.entry(word).or_default() += weight;
                }
            }
            index.lengths.push(counts.values().sum());
            for (word, count) in counts {
                index.postings.entry(word).or_default().push((position, count));
            }
        }
        index
    }

    /// The positions of the tools that share a word with `query`, best first.
    pub(super) fn search(&self, query: &str) -> Vec<usize> {
        let total = self.lengths.len() as f32;
        let average = self.lengths.iter().sum::<f32>() / total;
        let mut scores: HashMap<usize, f32> = HashMap::new();
        for postings in words(query).take(MAX_QUERY_WORDS).filter_map(|word| self.postings.get(&word)) {
            let rarity = (1. + (total - postings.len() as f32 + 0.5) / (postings.len() as f32 + 0.5)).ln();
            for &(position, count) in postings {
                let damping =
                    SATURATION * (1. - LENGTH_BIAS + LENGTH_BIAS * self.lengths[position] / average);
                *scores.entry(position).or_default() += rarity * count / (count + damping);
            }
        }
        let mut ranked: Vec<_> = scores.into_iter().collect();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        ranked.into_iter().map(|(position, _)| position).collect()
    }
}

/// Splits at punctuation and at the humps of camelCase, and drops English endings.
fn words(text: &str) -> impl Iterator<Item = String> {
    let mut spaced = String::with_capacity(text.len());
    let mut after_lower = false;
    for c in text.chars() {
        if after_lower && c.is_uppercase() {
            spaced.push(' ');
        }
        spaced.extend(c.to_lowercase());
        after_lower = c.is_lowercase();
    }
    let words = spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty() && !STOP_WORDS.contains(word));
    words.map(stem).collect::<Vec<_>>().into_iter()
}

fn stem(word: &str) -> String {
    let strip = |word: &'_ str, endings: &[&str]| {
        endings
            .iter()
            .find_map(|ending| word.strip_suffix(ending).filter(|stem| stem.len() >= 3))
            .unwrap_or(word)
            .to_owned()
    };
    let singular = if word.ends_with("ss") { word.into() } else { strip(word, &["s"]) };
    strip(&singular, &["ing", "ied", "ed", "ie", "e", "y"])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forms_of_one_word_meet() {
        let same = |a, b| assert_eq!(words(a).collect::<Vec<_>>(), words(b).collect::<Vec<_>>());
        same("listRepositories", "the listed repository");
        same("delete_branches", "Deleting a branch");
    }
}
