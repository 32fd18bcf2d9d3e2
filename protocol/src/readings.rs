//! Decodes JSON text into values that can be checked against a schema.
//!
//! A [`Value`] cannot hold all that the text can say: `1e999`, a number with thirty digits, or half of a surrogate
//! pair. It is the text that a tool gets, so no check may depend on what decoding has lost.

use std::ops::Range;

use serde::Deserialize;
use serde_json::Value;

/// An `f64` gives back any number that has no more digits than this, and no exponent.
const SAFE_DIGITS: usize = 15;

/// The values that a text must be checked as.
#[derive(Debug)]
pub struct Readings {
    /// One or, if a number lies between two `f64`s, two: with every such number rounded down, and rounded up.
    pub values: Vec<Value>,
    /// Whether a string has half of a surrogate pair, which is read as U+FFFD.
    pub has_broken_text: bool,
}

/// A part of the text that does not decode as it is written, and what stands in for it in each reading.
struct StandIn {
    range: Range<usize>,
    texts: [String; 2],
}

impl Readings {
    /// `None` if it is no JSON. Its depth must have been bounded.
    pub fn of(json: &str) -> Option<Self> {
        let (stand_ins, has_broken_text) = find_stand_ins(json)?;
        let values = if stand_ins.is_empty() {
            vec![decode(json)?]
        } else {
            vec![decode(&rewrite(json, &stand_ins, 0))?, decode(&rewrite(json, &stand_ins, 1))?]
        };
        Some(Self { values, has_broken_text })
    }
}

fn decode(json: &str) -> Option<Value> {
    let mut deserializer = serde_json::Deserializer::from_str(json);
    deserializer.disable_recursion_limit();
    Value::deserialize(&mut deserializer).ok()
}

fn rewrite(json: &str, stand_ins: &[StandIn], reading: usize) -> String {
    let mut text = String::with_capacity(json.len());
    let mut copied = 0;
    for StandIn { range, texts } in stand_ins {
        text.extend([&json[copied..range.start], &texts[reading]]);
        copied = range.end;
    }
    text + &json[copied..]
}

/// Also says whether any of them is in a string.
fn find_stand_ins(json: &str) -> Option<(Vec<StandIn>, bool)> {
    let bytes = json.as_bytes();
    let mut stand_ins = Vec::new();
    let mut has_broken_text = false;
    let mut at = 0;
    while let Some(offset) = bytes[at..].iter().position(|byte| matches!(byte, b'"' | b'-' | b'0'..=b'9')) {
        let start = at + offset;
        if bytes[start] == b'"' {
            let before = stand_ins.len();
            at = scan_string(json, start + 1, &mut stand_ins)?;
            has_broken_text |= stand_ins.len() > before;
            continue;
        }
        let is_in_number = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E');
        at = start + bytes[start..].iter().take_while(is_in_number).count();
        if let Some(bounds) = bounds_of(&json[start..at]) {
            stand_ins.push(StandIn { range: start..at, texts: bounds.map(|bound| format!("{bound:e}")) });
        }
    }
    Some((stand_ins, has_broken_text))
}

/// Reads a string from just after its opening quote, and gives the place after its closing one.
fn scan_string(json: &str, mut at: usize, stand_ins: &mut Vec<StandIn>) -> Option<usize> {
    const ESCAPE_LENGTH: usize = 6;
    let unit_at =
        |at: usize| u16::from_str_radix(json.get(at..at + ESCAPE_LENGTH)?.strip_prefix("\\u")?, 16).ok();
    loop {
        at += memchr::memchr2(b'"', b'\\', json.as_bytes().get(at..)?)?;
        if json.as_bytes()[at] == b'"' {
            return Some(at + 1);
        }
        at += match unit_at(at) {
            Some(0xd800..=0xdbff) if matches!(unit_at(at + ESCAPE_LENGTH), Some(0xdc00..=0xdfff)) => {
                2 * ESCAPE_LENGTH
            }
            Some(0xd800..=0xdfff) => {
                let texts = ["\u{fffd}"; 2].map(String::from);
                stand_ins.push(StandIn { range: at..at + ESCAPE_LENGTH, texts });
                ESCAPE_LENGTH
            }
            _ => 2,
        };
    }
}

/// The `f64`s on either side of a number, unless it decodes as just what it says.
fn bounds_of(number: &str) -> Option<[f64; 2]> {
    let is_short = number.len() <= SAFE_DIGITS && !number.contains(['e', 'E']);
    if is_short || number.parse::<i64>().is_ok() || number.parse::<u64>().is_ok() {
        return None;
    }
    let nearest = number.parse::<f64>().ok()?.clamp(f64::MIN, f64::MAX);
    if significant_digits(number).eq(significant_digits(&format!("{nearest:e}")))
        && number.parse::<f64>() == Ok(nearest)
    {
        return None;
    }
    Some([nearest.next_down().max(f64::MIN), nearest.next_up().min(f64::MAX)])
}

fn significant_digits(number: &str) -> impl Iterator<Item = char> {
    let mantissa = number.split(['e', 'E']).next().unwrap_or(number);
    mantissa.trim_matches(['-', '0', '.']).chars().filter(char::is_ascii_digit)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn numbers(text: &str) -> Vec<f64> {
        Readings::of(text).unwrap().values.iter().map(|value| value.as_f64().unwrap()).collect()
    }

    #[test]
    fn a_number_that_decodes_as_it_is_written_has_one_reading() {
        for text in [
            "0",
            "-0.0",
            "0.1",
            "1.50e3",
            "0.30000000000000004",
            "18446744073709551615",
            "1.000000000000000000",
        ] {
            assert_eq!(numbers(text).len(), 1, "{text}");
        }
    }

    #[test]
    fn any_other_number_is_read_on_both_of_its_sides() {
        assert!(matches!(numbers("100.00000000000000000001")[..], [low, high] if low <= 100. && high > 100.));
        assert!(matches!(numbers("-1e-999")[..], [low, _] if low < 0.));
        assert!(numbers("1e999").iter().all(|number| *number > 1e308));
    }

    #[test]
    fn half_a_pair_is_replaced_and_the_rest_is_read() {
        let readings = Readings::of(r#"["\ud800 \ud83d\ude00 \\ud800 1e999", "b"]"#).unwrap();
        assert!(readings.has_broken_text);
        assert_eq!(readings.values[0], json!(["\u{fffd} \u{1f600} \\ud800 1e999", "b"]));
    }
}
