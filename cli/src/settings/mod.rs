//! What a process is told from outside: its flags, and the files that they name.

mod flags;
pub(crate) mod privacy;
pub(crate) mod setup;

pub(crate) use self::flags::CommonFlags;
