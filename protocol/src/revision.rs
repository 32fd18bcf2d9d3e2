//! The revisions of MCP, and the two eras that they fall into.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A revision of the specification. Later ones compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Revision {
    #[serde(rename = "2024-11-05")]
    V2024_11_05,
    #[serde(rename = "2025-03-26")]
    V2025_03_26,
    #[serde(rename = "2025-06-18")]
    V2025_06_18,
    #[serde(rename = "2025-11-25")]
    V2025_11_25,
    #[serde(rename = "2026-07-28")]
    V2026_07_28,
}

/// A group of revisions that share one way for client and server to talk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Era {
    /// `initialize` opens a session, and servers send requests of their own.
    Handshake,
    /// Each request describes its client, and servers ask through `input_required`.
    Stateless,
}

impl Revision {
    /// Newest first, the order in which they are offered.
    pub const ALL: [Self; 5] =
        [Self::V2026_07_28, Self::V2025_11_25, Self::V2025_06_18, Self::V2025_03_26, Self::V2024_11_05];

    pub fn parse(text: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|revision| revision.as_str() == text)
    }

    pub const fn as_str(self) -> &'static str {
        match self {
            Self::V2024_11_05 => "2024-11-05",
            Self::V2025_03_26 => "2025-03-26",
            Self::V2025_06_18 => "2025-06-18",
            Self::V2025_11_25 => "2025-11-25",
            Self::V2026_07_28 => "2026-07-28",
        }
    }

    pub fn era(self) -> Era {
        if self >= Self::V2026_07_28 { Era::Stateless } else { Era::Handshake }
    }

    /// The answer to `initialize`: the revision asked for, or else the latest that has a handshake.
    pub fn negotiate(requested: &str) -> Self {
        match Self::parse(requested) {
            Some(revision) if revision.era() == Era::Handshake => revision,
            _ => Era::Handshake.latest(),
        }
    }

    /// 2025-06-18 removed batches.
    pub fn allows_batches(self) -> bool {
        self <= Self::V2025_03_26
    }

    /// Only 2025-11-25 defines the empty event that gives a client an id to resume from.
    pub fn primes_streams(self) -> bool {
        self == Self::V2025_11_25
    }

    /// From 2025-11-25, bad arguments are a tool result, which a model can correct itself from.
    pub fn reports_bad_arguments_as_results(self) -> bool {
        self >= Self::V2025_11_25
    }
}

impl Era {
    pub const BOTH: [Self; 2] = [Self::Handshake, Self::Stateless];

    pub const fn latest(self) -> Revision {
        match self {
            Self::Handshake => Revision::V2025_11_25,
            Self::Stateless => Revision::V2026_07_28,
        }
    }

    pub const fn other(self) -> Self {
        match self {
            Self::Handshake => Self::Stateless,
            Self::Stateless => Self::Handshake,
        }
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
