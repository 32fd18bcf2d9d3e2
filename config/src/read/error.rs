//! Why a file gave no tree at all.

/// Text that could not be parsed, or a file that could not be read.
#[derive(Debug)]
pub(crate) struct ReadError {
    pub(crate) line: usize,
    pub(crate) message: String,
}

impl ReadError {
    pub(super) fn whole_file(message: impl Into<String>) -> Self {
        Self { line: 0, message: message.into() }
    }
}
