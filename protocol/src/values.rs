//! Finds the JSON objects and arrays in text that may hold several, or other text between them.

const ESCAPE: u8 = 0x1b;

/// Splits text that arrives in pieces of any size, in time linear in its length. It only matches brackets,
/// so what it gives may still be no valid JSON.
#[derive(Debug, Default)]
pub struct ValueSplitter {
    value: Vec<u8>,
    depth: usize,
    in_string: bool,
    is_escaped: bool,
}

impl ValueSplitter {
    /// Takes the next piece, and gives the values that it completes.
    pub fn feed(&mut self, piece: &[u8]) -> Vec<Vec<u8>> {
        let mut values = Vec::new();
        let mut start = 0;
        for (at, &byte) in piece.iter().enumerate() {
            if self.depth == 0 {
                start = at;
            }
            if self.ends_value(byte) {
                self.value.extend_from_slice(&piece[start..=at]);
                values.push(std::mem::take(&mut self.value));
            }
        }
        if self.depth > 0 {
            self.value.extend_from_slice(&piece[start..]);
        }
        values
    }

    /// How many bytes are held of a value that has not ended.
    pub fn unfinished_len(&self) -> usize {
        self.value.len()
    }

    /// At the end of the text: the value that was cut short, if any.
    pub fn finish(&mut self) -> Option<Vec<u8>> {
        let unfinished = std::mem::take(self).value;
        (!unfinished.is_empty()).then_some(unfinished)
    }

    fn ends_value(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'\\' if self.in_string => self.is_escaped = true,
            // The `[` of a terminal's colour code opens nothing.
            ESCAPE if self.depth == 0 => self.is_escaped = true,
            b'"' if self.depth > 0 => self.in_string = !self.in_string,
            _ if self.in_string => {}
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' if self.depth > 0 => {
                self.depth -= 1;
                return self.depth == 0;
            }
            _ => {}
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_found_wherever_the_pieces_are_cut() {
        let values = [r#"{"a":"}\"\\"}"#, "[{\n}]", "{}", r#"{"cut":["#];
        let text = format!("it's \"{}\n{}{} ]}} {}", values[0], values[1], values[2], values[3]);
        for size in 1..=text.len() {
            let mut splitter = ValueSplitter::default();
            let mut found: Vec<_> =
                text.as_bytes().chunks(size).flat_map(|piece| splitter.feed(piece)).collect();
            found.extend(splitter.finish());
            assert_eq!(found, values.map(str::as_bytes), "in pieces of {size}");
        }
    }
}
