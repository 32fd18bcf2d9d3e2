//! Benchmarks. Absolute figures drift, so each compares things that were measured in the same run.

mod cluster;
pub mod compare;
mod median;
mod options;
pub mod scale;

pub use self::options::Options;
