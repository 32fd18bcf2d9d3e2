//! What outlives a request. Each part holds its own share of the configuration, and is told of a reload.

pub(crate) mod access;
pub(crate) mod activity;
pub(crate) mod audit;
pub(crate) mod catalog;
pub(crate) mod drain;
pub(crate) mod events;
pub(crate) mod gauges;
pub(crate) mod limits;
pub(crate) mod metrics;
pub(crate) mod refusals;
pub(crate) mod settings;
