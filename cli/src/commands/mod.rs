//! The commands that end by themselves, one to a file.

pub(crate) mod check;
pub(crate) mod status;
