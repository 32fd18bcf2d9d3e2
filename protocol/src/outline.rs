//! Says where each value of a JSON text is, so that the text can be walked in place.
//!
//! That takes eight bytes for a value. A tree of [`Value`]s takes from 32 to several hundred.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::Value;

use crate::scalars::{self, Numeric};

pub struct Outline<'a> {
    text: &'a str,
    /// Every key and value, in the order of the text.
    spans: Vec<Span>,
}

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    /// For an array or an object, the index of the first span that is not inside it. Otherwise where it ends.
    after: u32,
}

/// One key or value of an [`Outline`].
#[derive(Clone, Copy)]
pub struct Part<'a> {
    outline: &'a Outline<'a>,
    index: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Null,
    Bool(bool),
    Number,
    String,
    Array,
    Object,
}

impl<'a> Outline<'a> {
    /// `json` must be valid. `None` if it has 4 GiB or more.
    pub fn of(json: &'a str) -> Option<Self> {
        u32::try_from(json.len()).ok()?;
        let closes = |token: &Range<usize>| matches!(json.as_bytes()[token.start], b'}' | b']');
        // A vector that doubles its way up to many megabytes takes three times what it holds.
        let is_large = json.len() > 64 << 10;
        let capacity = if is_large { tokens(json).filter(|token| !closes(token)).count() } else { 16 };
        let mut spans = Vec::<Span>::with_capacity(capacity);
        let mut open = Vec::new();
        for token in tokens(json) {
            if closes(&token) {
                let index: usize = open.pop()?;
                spans[index].after = spans.len() as u32;
                continue;
            }
            if matches!(json.as_bytes()[token.start], b'{' | b'[') {
                open.push(spans.len());
            }
            spans.push(Span { start: token.start as u32, after: token.end as u32 });
        }
        Some(Self { text: json, spans })
    }

    pub fn root(&self) -> Part<'_> {
        Part { outline: self, index: 0 }
    }

    /// Whether a key or a string has half of a surrogate pair.
    pub fn has_broken_text(&self) -> bool {
        self.parts().any(|part| part.shape() == Shape::String && scalars::is_broken(part.spelling()))
    }

    /// The length of the longest key as it is spelt, in bytes.
    pub fn longest_key(&self) -> usize {
        let members = self.parts().filter(|part| part.shape() == Shape::Object).flat_map(Part::members);
        members.map(|(key, _)| key.spelling().len()).max().unwrap_or(0)
    }

    fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        (0..self.spans.len()).map(|index| Part { outline: self, index })
    }
}

/// Where each bracket and each scalar is.
fn tokens(json: &str) -> impl Iterator<Item = Range<usize>> {
    let bytes = json.as_bytes();
    let is_gap = |byte: &u8| matches!(byte, b',' | b':' | b' ' | b'\t' | b'\r' | b'\n');
    let ends_scalar = move |byte: &u8| is_gap(byte) || matches!(byte, b']' | b'}');
    let mut at = 0;
    std::iter::from_fn(move || {
        let start = at + bytes[at..].iter().position(|byte| !is_gap(byte))?;
        at = match bytes[start] {
            b'{' | b'}' | b'[' | b']' => start + 1,
            b'"' => scalars::end_of_string(bytes, start + 1)?,
            _ => bytes[start..].iter().position(ends_scalar).map_or(bytes.len(), |length| start + length),
        };
        Some(start..at)
    })
}

impl<'a> Part<'a> {
    pub fn shape(self) -> Shape {
        match self.outline.text.as_bytes()[self.span().start as usize] {
            b'n' => Shape::Null,
            b't' => Shape::Bool(true),
            b'f' => Shape::Bool(false),
            b'"' => Shape::String,
            b'[' => Shape::Array,
            b'{' => Shape::Object,
            _ => Shape::Number,
        }
    }

    /// The text of a scalar, or the opening bracket of anything else.
    pub fn spelling(self) -> &'a str {
        let Span { start, after } = self.span();
        let end = if self.is_container() { start + 1 } else { after };
        &self.outline.text[start as usize..end as usize]
    }

    /// The text from where this part begins to the end of the whole.
    pub fn onwards(self) -> &'a str {
        &self.outline.text[self.span().start as usize..]
    }

    /// Half of a surrogate pair becomes U+FFFD.
    pub fn text(self) -> Option<Cow<'a, str>> {
        (self.shape() == Shape::String).then(|| scalars::text_of(self.spelling()))
    }

    pub fn number(self) -> Option<Numeric> {
        (self.shape() == Shape::Number).then(|| Numeric::of(self.spelling()))
    }

    /// The items of an array, or the keys and values of an object in turn.
    pub fn children(self) -> Children<'a> {
        Children { outline: self.outline, next: self.index + 1, end: self.next_index() }
    }

    /// The keys and values of an object. Anything else has none.
    pub fn members(self) -> impl Iterator<Item = (Self, Self)> {
        let mut children = (self.shape() == Shape::Object).then(|| self.children()).into_iter().flatten();
        std::iter::from_fn(move || children.next().zip(children.next()))
    }

    /// Where a key occurs twice the last one counts.
    pub fn member(self, name: &str) -> Option<Self> {
        self.members().filter(|(key, _)| key.text().as_deref() == Some(name)).last().map(|(_, value)| value)
    }

    /// It recurses, so the depth must have been bounded. A number that no `f64` holds becomes the nearest one.
    pub fn to_value(self) -> Value {
        match self.shape() {
            Shape::Null => Value::Null,
            Shape::Bool(value) => value.into(),
            Shape::Number => match Numeric::of(self.spelling()) {
                Numeric::Exact(number) => number.into(),
                Numeric::Between(low, _) => self.spelling().parse().unwrap_or(low).into(),
            },
            Shape::String => scalars::text_of(self.spelling()).into(),
            Shape::Array => self.children().map(Self::to_value).collect(),
            Shape::Object => self
                .members()
                .map(|(key, value)| (scalars::text_of(key.spelling()), value.to_value()))
                .collect(),
        }
    }

    pub fn is_container(self) -> bool {
        matches!(self.shape(), Shape::Array | Shape::Object)
    }

    fn span(self) -> Span {
        self.outline.spans[self.index]
    }

    fn next_index(self) -> usize {
        if self.is_container() { self.span().after as usize } else { self.index + 1 }
    }
}

/// See [`Part::children`].
pub struct Children<'a> {
    outline: &'a Outline<'a>,
    next: usize,
    end: usize,
}

impl<'a> Iterator for Children<'a> {
    type Item = Part<'a>;

    fn next(&mut self) -> Option<Part<'a>> {
        let part = (self.next < self.end).then_some(Part { outline: self.outline, index: self.next })?;
        self.next = part.next_index();
        Some(part)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outline_holds_what_a_decoder_finds() {
        for text in [
            "7",
            r#" "a" "#,
            "[]",
            r#"{ "a\"]" : [1.5e3,-2 , {}, [[null]], "\\"], "b":{"c":true},"d":false}"#,
        ] {
            let expected: Value = serde_json::from_str(text).unwrap();
            assert_eq!(Outline::of(text).unwrap().root().to_value(), expected);
        }
    }
}
