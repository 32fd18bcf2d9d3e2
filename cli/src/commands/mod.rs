//! The commands that are not a gateway or a worker, one to a file.

pub(crate) mod audit;
pub(crate) mod check;
pub(crate) mod init;
pub(crate) mod key;
pub(crate) mod new;
pub(crate) mod operate;
pub(crate) mod status;
pub(crate) mod stdio;
pub(crate) mod tools;
