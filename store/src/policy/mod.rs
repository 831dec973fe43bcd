//! Eviction policies, behind one interface.
//!
//! A policy decides what goes next, and never when: the memory budget is the node's. It keeps no copy of what an entry
//! already knows, and has nine bytes inside each entry for its own use, so a hit costs no further cache miss.

mod ghosts;
mod lru;
mod no_eviction;
mod queue;
mod s3_fifo;

use std::fmt;
use std::str::FromStr;

/// Names an entry until it moves. Never `Id::MAX`.
pub(crate) type Id = u32;

/// An entry's id and size before a change.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Was {
    pub(crate) id: Id,
    pub(crate) bytes: usize,
}

/// What a policy can see of the entries, and the state and two links that it owns in each.
pub(crate) trait Residents {
    fn bytes(&self, id: Id) -> usize;
    fn hash(&self, id: Id) -> u64;
    fn state(&mut self, id: Id) -> &mut u8;
    fn links(&self, id: Id) -> [Id; 2];
    fn set_link(&mut self, id: Id, link: usize, to: Id);
}

pub(crate) trait Policy: Send {
    /// Starts tracking an entry, whose state and links hold rubbish.
    fn insert(&mut self, residents: &mut dyn Residents, id: Id);
    /// The entry was used.
    fn touch(&mut self, residents: &mut dyn Residents, id: Id);
    /// The entry has a new id, a new size or both. Its state and links came with it.
    fn moved(&mut self, residents: &mut dyn Residents, was: Was, id: Id);
    /// Stops tracking an entry.
    fn remove(&mut self, residents: &mut dyn Residents, id: Id);
    /// Chooses an entry to evict and stops tracking it.
    fn evict(&mut self, residents: &mut dyn Residents) -> Option<Id>;
    /// The memory that the policy holds outside the entries.
    fn heap_bytes(&self) -> usize {
        0
    }
}

/// A policy, by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Eviction {
    #[default]
    S3Fifo,
    Lru,
    NoEviction,
}

impl Eviction {
    pub const ALL: [Self; 3] = [Self::S3Fifo, Self::Lru, Self::NoEviction];

    pub fn name(self) -> &'static str {
        match self {
            Self::S3Fifo => "s3-fifo",
            Self::Lru => "lru",
            Self::NoEviction => "noeviction",
        }
    }

    pub(crate) fn build(self) -> Box<dyn Policy> {
        match self {
            Self::S3Fifo => Box::<s3_fifo::S3Fifo>::default(),
            Self::Lru => Box::<lru::Lru>::default(),
            Self::NoEviction => Box::new(no_eviction::NoEviction),
        }
    }
}

impl fmt::Display for Eviction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Eviction {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|policy| policy.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| format!("expected one of {}", Self::ALL.map(Self::name).join(", ")))
    }
}
