//! Shows a person all that a text holds, before they decide on it.

use std::fmt::Write;
use std::sync::LazyLock;

use regex::{Captures, Regex};

/// What is drawn as nothing or as a plain space, or changes the order in which the rest is drawn: control and
/// format characters, other spaces, and the code points that Unicode says to ignore.
static HIDDEN: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"[[\p{Cc}\p{Cf}\p{Z}\p{Co}\p{Default_Ignorable_Code_Point}\u2800]--[ ]]")
        .expect("the pattern is valid")
});

/// The text with each such character as a JSON escape. JSON on one line keeps its meaning.
pub fn visible(text: &str) -> String {
    let escape = |found: &Captures<'_>| {
        // Between the tokens of JSON it can only be white space, where an escape is not allowed.
        if &found[0] == "\t" {
            return " ".to_owned();
        }
        let mut escapes = String::new();
        for unit in found[0].encode_utf16() {
            let _ = write!(escapes, "\\u{unit:04x}");
        }
        escapes
    };
    HIDDEN.replace_all(text, escape).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_cannot_be_seen_is_spelt_out_and_letters_stay() {
        let text = "é 日\u{202e}a\u{200b}\u{a0}\u{3164}\u{e0041}\u{9b}";
        assert_eq!(visible(text), r"é 日\u202ea\u200b\u00a0\u3164\udb40\udc41\u009b");
    }
}
