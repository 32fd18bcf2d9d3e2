//! Keeps secrets out of text that a server wrote.

/// Shorter values are settings such as `1` or `debug`, and hiding them would garble the text.
const MIN_SECRET_LENGTH: usize = 8;

pub(crate) fn hide<'a>(mut text: String, secrets: impl Iterator<Item = &'a str>) -> String {
    for secret in secrets.filter(|secret| secret.len() >= MIN_SECRET_LENGTH) {
        text = text.replace(secret, "[secret]");
    }
    text
}
