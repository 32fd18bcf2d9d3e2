//! How closely a tool's arguments are held to its schema.

use serde::{Deserialize, Serialize};

/// What a gateway refuses before a call is queued.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Validation {
    /// Only what no server would take.
    Lenient,
    /// Nothing.
    Off,
    /// Whatever fails the schema. Also stands for any setting that only a later release knows.
    #[default]
    #[serde(other)]
    Strict,
}

impl Validation {
    pub fn is_strict(&self) -> bool {
        *self == Self::Strict
    }
}
