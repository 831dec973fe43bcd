//! Which entries the eviction policy tracks.
//!
//! Only entries of led slots are tracked. Tracking an entry stamps it with the policy's generation, so replacing the
//! policy leaves every entry untracked at once, and a sweep can hand them to the new one at leisure.

use crate::Eviction;
use crate::memory::{Entries, Handle};
use crate::policy::{Policy, Residents, Was};

const UNTRACKED: u8 = 0;

pub(super) struct Tracker {
    policy: Box<dyn Policy>,
    eviction: Eviction,
    /// 1 or 2. A sweep has removed the other from every entry before it is used again.
    generation: u8,
    bytes: usize,
}

impl Tracker {
    pub(super) fn new(eviction: Eviction) -> Self {
        Self { policy: eviction.build(), eviction, generation: 1, bytes: 0 }
    }

    pub(super) fn eviction(&self) -> Eviction {
        self.eviction
    }

    pub(super) fn switch_to(&mut self, eviction: Eviction) {
        *self = Self { generation: 3 - self.generation, ..Self::new(eviction) };
    }

    pub(super) fn tracked_bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.policy.heap_bytes()
    }

    #[inline]
    pub(super) fn tracks(&self, entries: &Entries, handle: Handle) -> bool {
        entries.generation(handle) == self.generation
    }

    #[inline]
    pub(super) fn track(&mut self, entries: &mut Entries, handle: Handle) {
        if !self.tracks(entries, handle) {
            entries.set_generation(handle, self.generation);
            self.bytes += entries.bytes(handle.0);
            self.policy.insert(entries, handle.0);
        }
    }

    pub(super) fn untrack(&mut self, entries: &mut Entries, handle: Handle) {
        if self.tracks(entries, handle) {
            self.bytes -= entries.bytes(handle.0);
            self.policy.remove(entries, handle.0);
        }
        entries.set_generation(handle, UNTRACKED);
    }

    #[inline]
    pub(super) fn touch(&mut self, entries: &mut Entries, handle: Handle) {
        if self.tracks(entries, handle) {
            self.policy.touch(entries, handle.0);
        }
    }

    #[inline]
    pub(super) fn moved(&mut self, entries: &mut Entries, was: Was, handle: Handle) {
        let bytes = entries.bytes(handle.0);
        if (was.id != handle.0 || was.bytes != bytes) && self.tracks(entries, handle) {
            self.bytes = self.bytes - was.bytes + bytes;
            self.policy.moved(entries, was, handle.0);
        }
    }

    /// The policy's next victim, now untracked.
    pub(super) fn victim(&mut self, entries: &mut Entries) -> Option<Handle> {
        let handle = Handle(self.policy.evict(entries)?);
        self.bytes -= entries.bytes(handle.0);
        entries.set_generation(handle, UNTRACKED);
        Some(handle)
    }
}
