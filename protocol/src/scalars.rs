//! Decodes any JSON string or number, even one that Rust's types cannot hold: `1e999`, a number with thirty
//! digits, or half of a surrogate pair. It is the text that a tool gets, so no check may depend on what is lost.

use std::borrow::Cow;
use std::fmt;

use serde::Deserializer as _;
use serde::de::Visitor;
use serde_json::Number;

/// An `f64` gives back any number that has no more digits than this, and no exponent.
const SAFE_DIGITS: usize = 15;

/// The text of a valid JSON string, which is given with its quotes. Half of a surrogate pair becomes U+FFFD.
pub fn text_of(string: &str) -> Cow<'_, str> {
    if !string.contains('\\') {
        return Cow::Borrowed(&string[1..string.len() - 1]);
    }
    let mut bytes = unescape(string);
    let mut from = 0;
    while let Some(at) = find_half_pair(&bytes[from..]) {
        from += at;
        bytes[from..from + 3].copy_from_slice("\u{fffd}".as_bytes());
    }
    Cow::Owned(String::from_utf8(bytes).expect("only halves of pairs were no UTF-8"))
}

/// As [`text_of`], but `None` where half of a surrogate pair would be lost.
pub(crate) fn exact_text_of(string: &str) -> Option<Cow<'_, str>> {
    if string.contains('\\') {
        serde_json::from_str(string).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(&string[1..string.len() - 1]))
    }
}

/// Reads a string from just after its opening quote, and gives the place after its closing one.
pub(crate) fn end_of_string(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)? + 1;
        if bytes[at - 1] == b'"' {
            return Some(at);
        }
        at += 1;
    }
}

/// Whether a valid JSON string has half of a surrogate pair.
pub(crate) fn is_broken(string: &str) -> bool {
    (string.contains("\\ud") || string.contains("\\uD")) && find_half_pair(&unescape(string)).is_some()
}

/// Read as bytes, half of a pair comes out as the three that UTF-8 would have for it if it allowed one.
fn unescape(string: &str) -> Vec<u8> {
    struct Bytes;

    impl Visitor<'_> for Bytes {
        type Value = Vec<u8>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a JSON string")
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
            Ok(bytes.to_vec())
        }
    }

    serde_json::Deserializer::from_str(string).deserialize_bytes(Bytes).expect("it is a JSON string")
}

fn find_half_pair(bytes: &[u8]) -> Option<usize> {
    memchr::memchr_iter(0xed, bytes).find(|at| bytes[at + 1] >= 0xa0)
}

/// What a JSON number can be taken for.
#[derive(Clone, Debug, PartialEq)]
pub enum Numeric {
    /// It decodes as just what it says.
    Exact(Number),
    /// It lies between these two.
    Between(Number, Number),
}

impl Numeric {
    pub(crate) fn of(number: &str) -> Self {
        if let Ok(whole) = number.parse::<u64>() {
            return Self::Exact(whole.into());
        }
        if let Ok(whole) = number.parse::<i64>() {
            return Self::Exact(whole.into());
        }
        let float = |value: f64| Number::from_f64(value.clamp(f64::MIN, f64::MAX)).expect("it is finite");
        let nearest: f64 = number.parse().expect("it is a JSON number");
        let is_short = number.len() <= SAFE_DIGITS && !number.contains(['e', 'E']);
        let reads_back = || significant_digits(number).eq(significant_digits(&format!("{nearest:e}")));
        if is_short || (nearest.is_finite() && reads_back()) {
            return Self::Exact(float(nearest));
        }
        let nearest = nearest.clamp(f64::MIN, f64::MAX);
        Self::Between(float(nearest.next_down()), float(nearest.next_up()))
    }
}

fn significant_digits(number: &str) -> impl Iterator<Item = char> {
    let mantissa = number.split(['e', 'E']).next().unwrap_or(number);
    mantissa.trim_matches(['-', '0', '.']).chars().filter(char::is_ascii_digit)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bounds(text: &str) -> [f64; 2] {
        let Numeric::Between(low, high) = Numeric::of(text) else { panic!("{text} is exact") };
        [low, high].map(|bound| bound.as_f64().unwrap())
    }

    #[test]
    fn a_number_that_decodes_as_it_is_written_is_exact() {
        let long = ["0.30000000000000004", "18446744073709551615", "1.000000000000000000"];
        for text in ["0", "-0.0", "0.1", "1.50e3"].into_iter().chain(long) {
            assert!(matches!(Numeric::of(text), Numeric::Exact(_)), "{text}");
        }
    }

    #[test]
    fn any_other_number_is_read_on_both_of_its_sides() {
        assert!(matches!(bounds("100.00000000000000000001"), [low, high] if low <= 100. && high > 100.));
        assert!(bounds("-1e-999")[0] < 0.);
        assert!(bounds("1e999").iter().all(|number| *number > 1e308));
    }

    #[test]
    fn half_a_pair_is_replaced_and_the_rest_is_read() {
        let string = r#""\ud800 \ud83d\ude00 \\ud800 \udc00\ud800\n\ud7ff""#;
        assert_eq!(text_of(string), "\u{fffd} \u{1f600} \\ud800 \u{fffd}\u{fffd}\n\u{d7ff}");
        assert!(is_broken(string));
        assert!(!is_broken(r#""\ud83d\ude00 \\ud800""#));
    }
}
