//! Redis reads a stream by count. This chooses counts that come to a bounded number of bytes.

const TARGET_BYTES: usize = 512 << 10;
/// What is asked for when nothing speaks for more or less.
const USUAL: usize = 16;
const MOST: usize = 256;

/// How many entries to ask for next.
pub(crate) struct Window(usize);

impl Default for Window {
    fn default() -> Self {
        Self(USUAL)
    }
}

impl Window {
    pub(crate) fn count(&self) -> usize {
        self.0
    }

    pub(crate) fn note_read(&mut self, entries: usize, bytes: usize) {
        if entries > 0 {
            self.0 = (TARGET_BYTES * entries / bytes.max(1)).clamp(1, (2 * entries).clamp(USUAL, MOST));
        }
    }

    /// The reply may have been too large for the link.
    pub(crate) fn note_failure(&mut self) {
        self.0 = 1;
    }
}
