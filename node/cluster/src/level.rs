//! Feature levels, which let a cluster be upgraded one node at a time.
//!
//! Each node announces in its heartbeats the highest level that it can speak. The cluster's level is in the map, and
//! rises once every node has announced a higher one. It never falls. Whatever a level adds is used only from then on. The
//! level is also the version of the peer protocol, of the Raft state and of the files of keys.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u32);

impl Level {
    /// The first release is at this level. It knows nothing of levels, and announces none.
    pub const FIRST: Self = Self(1);
    /// `docs/replication.md` lists what this level adds.
    pub const SECOND: Self = Self(2);
    /// This release can speak every level up to this one.
    pub const CURRENT: Self = Self::SECOND;

    /// Refuses a feature that needs a higher level than `self`, the cluster's level. The error is for a person.
    #[inline]
    pub fn require(self, needed: Self, feature: impl FnOnce() -> String) -> Result<(), String> {
        if self >= needed { Ok(()) } else { Err(self.refusal(needed, &feature())) }
    }

    #[cold]
    fn refusal(self, needed: Self, feature: &str) -> String {
        format!(
            "{feature} needs feature level {needed}, and the cluster is at {self}: finish the upgrade of every node"
        )
    }

    /// Returns the level of a stored format, and refuses the format of a later release. The error is for a person.
    pub fn of_format(format: u64) -> Result<Self, String> {
        let level = u32::try_from(format).ok().map(Self).filter(|level| (Self::FIRST..=Self::CURRENT).contains(level));
        level.ok_or(format!("it has format {format}, from a later release, and this one reads up to {}", Self::CURRENT))
    }
}

/// A message that names no level comes from the first release.
impl Default for Level {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
