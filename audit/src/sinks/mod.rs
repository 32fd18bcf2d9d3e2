//! Where records are kept. Each sink appends a batch, and answers a query.

pub(crate) mod file;
pub(crate) mod postgres;
