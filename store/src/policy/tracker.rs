//! Decides which entries a policy tracks, and hands them over when the policy changes.
//!
//! Two bits in each entry say who its *owner* is. When the policy changes, the old one keeps its entries and gives them
//! up a few at a time, in the order in which it would have evicted them. So the new one inherits its judgement, nothing
//! pauses, and an entry's nine bytes belong to one policy at a time.

use super::catalog::Scope;
use super::{Capacity, ElementPolicy, Eviction, Id, MAX_STEPS, Policy, Previous, Residents};

/// The owner of an entry that is not tracked.
const UNTRACKED: u8 = 0;
/// The owner of an entry that is tracked, but must not be evicted. The entry's state holds its [`Exemption`].
const EXEMPT: u8 = 3;
/// Each new policy takes whichever of these two owners the outgoing policy does not have.
const POLICY_A: u8 = 1;
const POLICY_B: u8 = 2;

/// This many entries are handed over with each eviction, besides those that are in the background.
const HANDOVERS_PER_EVICTION: usize = 8;
/// The first one in this many of an old policy's entries start as new keys, and the rest as keys worth keeping.
const COLD_SHARE: usize = 8;
/// Policies size their tables for at most this many times the entries that there are, or `MIN_PLANNED_ENTRIES`.
const MAX_GROWTH: usize = 16;
const MIN_PLANNED_ENTRIES: usize = 1 << 16;

/// Why an entry must not be evicted.
#[derive(Clone, Copy)]
enum Exemption {
    /// The policy evicts nothing, or only keys with a deadline.
    OutOfScope,
    Pinned,
    /// The keys of its database are never evicted.
    Protected,
}

/// What a tracker needs of the entries, beyond what its policy does.
pub(crate) trait Tracked: Residents {
    /// Returns the entry's two bits of owner, which are zero in a new entry.
    fn owner(&self, id: Id) -> u8;
    fn set_owner(&mut self, id: Id, owner: u8);
    fn is_pinned(&self, id: Id) -> bool;
    /// Whether the keys of the entry's database are never evicted.
    fn is_protected(&self, _id: Id) -> bool {
        false
    }
    fn set_capacity(&mut self, capacity: Capacity);
}

/// Runs one policy over some entries, and keeps the totals of their sizes.
pub(crate) struct Tracker<R> {
    eviction: Eviction,
    policy: Box<dyn Policy<R>>,
    /// The owner in the present policy's entries, which is `POLICY_A` or `POLICY_B`.
    owner: u8,
    outgoing: Option<Outgoing<R>>,
    /// How many bytes of entries the cache is expected to have room for.
    room_bytes: usize,
    /// The number and the bytes of the entries that may be evicted.
    len: usize,
    bytes: usize,
    exempt_bytes: usize,
    pinned_bytes: usize,
    protected_bytes: usize,
    /// A copy of the policies' own figures, because it is asked for after every command.
    heap_bytes: usize,
    inserts: usize,
}

/// The previous policy, while it still has entries to hand over.
struct Outgoing<R> {
    policy: Box<dyn Policy<R>>,
    /// How many more of its entries are to start as new keys.
    cold_left: usize,
}

impl<R: Tracked> Tracker<R> {
    pub(crate) fn new(eviction: Eviction) -> Self {
        Self {
            eviction,
            policy: eviction.algorithm.build(),
            owner: POLICY_A,
            outgoing: None,
            room_bytes: 0,
            len: 0,
            bytes: 0,
            exempt_bytes: 0,
            pinned_bytes: 0,
            protected_bytes: 0,
            heap_bytes: 0,
            inserts: 0,
        }
    }

    #[inline]
    pub(crate) fn eviction(&self) -> Eviction {
        self.eviction
    }

    /// How many entries may be evicted.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn evictable_bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn tracked_bytes(&self) -> usize {
        self.bytes + self.exempt_bytes
    }

    pub(crate) fn pinned_bytes(&self) -> usize {
        self.pinned_bytes
    }

    pub(crate) fn protected_bytes(&self) -> usize {
        self.protected_bytes
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// Estimates what the evictable entries will come to when the cache is full, at their present mean size.
    pub(crate) fn capacity(&self) -> Capacity {
        let bytes = self.room_bytes.saturating_sub(self.exempt_bytes).max(self.bytes);
        Capacity { bytes, entries: (bytes as u128 * self.len as u128 / self.bytes.max(1) as u128).max(1) as usize }
    }

    pub(crate) fn set_room(&mut self, residents: &mut R, bytes: usize) {
        self.room_bytes = bytes;
        self.update_capacity(residents);
    }

    /// Starts to change the policy. Returns false, and does nothing, if the last change is still going on. If the new
    /// policy may evict other keys than the old, the caller must [track](Self::track) each entry again.
    pub(crate) fn switch_to(&mut self, eviction: Eviction) -> bool {
        if self.outgoing.is_some() {
            return false;
        }
        if std::mem::replace(&mut self.eviction, eviction).algorithm != eviction.algorithm {
            let policy = std::mem::replace(&mut self.policy, eviction.algorithm.build());
            self.outgoing = Some(Outgoing { policy, cold_left: self.len / COLD_SHARE });
            self.owner = if self.owner == POLICY_A { POLICY_B } else { POLICY_A };
        }
        true
    }

    /// Passes up to this many entries from the old policy to the new. Returns false if there is no old one.
    pub(crate) fn hand_over(&mut self, residents: &mut R, entries: usize) -> bool {
        let Some(outgoing) = &mut self.outgoing else { return false };
        for _ in 0..entries {
            let Some(id) = outgoing.policy.evict(residents) else {
                self.outgoing = None;
                break;
            };
            residents.set_owner(id, self.owner);
            if outgoing.cold_left == 0 {
                self.policy.adopt(residents, id);
            } else {
                outgoing.cold_left -= 1;
                self.policy.insert(residents, id);
            }
        }
        self.update_heap_bytes();
        true
    }

    /// Gives back the policy's memory if it has no entries.
    pub(crate) fn forget_if_empty(&mut self) {
        if self.len == 0 && self.heap_bytes > 0 {
            self.policy = self.eviction.algorithm.build();
            self.outgoing = None;
            self.heap_bytes = 0;
        }
    }

    #[inline]
    pub(crate) fn tracks(&self, residents: &R, id: Id) -> bool {
        residents.owner(id) != UNTRACKED
    }

    #[inline]
    pub(crate) fn prefetch_for_insert(&self, hash: u64) {
        self.policy.prefetch_for_insert(hash);
    }

    /// Starts tracking an entry, or checks again whether a tracked one may be evicted.
    #[inline]
    pub(crate) fn track(&mut self, residents: &mut R, id: Id) {
        let exemption = self.exemption(residents, id);
        match residents.owner(id) {
            UNTRACKED => {}
            EXEMPT if exemption.is_some_and(|exemption| exemption as u8 == residents.state(id)) => return,
            POLICY_A | POLICY_B if exemption.is_none() => return,
            _ => self.untrack(residents, id),
        }
        if let Some(exemption) = exemption {
            residents.set_owner(id, EXEMPT);
            residents.set_state(id, exemption as u8);
            return self.resize_exempt(residents, id, 0, residents.bytes(id));
        }
        residents.set_owner(id, self.owner);
        self.len += 1;
        self.bytes += residents.bytes(id);
        self.inserts += 1;
        if self.len <= 64 || self.inserts.is_multiple_of(64) {
            self.update_capacity(residents);
        }
        self.policy.insert(residents, id);
    }

    pub(crate) fn untrack(&mut self, residents: &mut R, id: Id) {
        let owner = residents.owner(id);
        if let Some(policy) = self.policy_of(owner) {
            policy.remove(residents, id);
            self.len -= 1;
            self.bytes -= residents.bytes(id);
        } else if owner == EXEMPT {
            self.resize_exempt(residents, id, residents.bytes(id), 0);
        }
        residents.set_owner(id, UNTRACKED);
    }

    #[inline]
    pub(crate) fn touch(&mut self, residents: &mut R, id: Id) {
        if let Some(policy) = self.policy_of(residents.owner(id)) {
            policy.touch(residents, id);
        }
    }

    #[inline]
    pub(crate) fn moved(&mut self, residents: &mut R, previous: Previous, id: Id) {
        let owner = residents.owner(id);
        let bytes = residents.bytes(id);
        if previous.id == id && previous.bytes == bytes {
            return;
        }
        if let Some(policy) = self.policy_of(owner) {
            policy.container().moved(residents, previous, id);
            self.bytes = self.bytes - previous.bytes + bytes;
        } else if owner == EXEMPT {
            self.resize_exempt(residents, id, previous.bytes, bytes);
        }
    }

    /// Returns the policy's next victim, which is now untracked. It may give up if many entries have just become
    /// exempt.
    pub(crate) fn victim(&mut self, residents: &mut R) -> Option<Id> {
        for _ in 0..MAX_STEPS {
            self.hand_over(residents, HANDOVERS_PER_EVICTION);
            let id = self.policy.evict(residents)?;
            self.len -= 1;
            self.bytes -= residents.bytes(id);
            residents.set_owner(id, UNTRACKED);
            if self.may_evict(residents, id) {
                return Some(id);
            }
            // The entry became exempt when the rules changed, and the sweep has not reached it yet.
            self.track(residents, id);
        }
        None
    }

    pub(crate) fn may_evict(&self, residents: &R, id: Id) -> bool {
        self.exemption(residents, id).is_none()
    }

    pub(crate) fn elements(&mut self) -> Option<&mut dyn ElementPolicy<R>> {
        self.policy.elements()
    }

    /// Returns why the entry must not be evicted, or `None` if it may be.
    #[inline]
    fn exemption(&self, residents: &R, id: Id) -> Option<Exemption> {
        match self.eviction.scope {
            _ if residents.is_protected(id) => Some(Exemption::Protected),
            _ if residents.is_pinned(id) => Some(Exemption::Pinned),
            Scope::All => None,
            Scope::Expiring if residents.deadline_ms(id).is_some() => None,
            Scope::Expiring | Scope::Nothing => Some(Exemption::OutOfScope),
        }
    }

    #[inline]
    fn policy_of(&mut self, owner: u8) -> Option<&mut dyn Policy<R>> {
        match owner {
            _ if owner == self.owner => Some(&mut *self.policy),
            UNTRACKED | EXEMPT => None,
            _ => Some(&mut *self.outgoing.as_mut()?.policy),
        }
    }

    fn resize_exempt(&mut self, residents: &R, id: Id, before: usize, after: usize) {
        self.exempt_bytes = self.exempt_bytes - before + after;
        if residents.state(id) == Exemption::Pinned as u8 {
            self.pinned_bytes = self.pinned_bytes - before + after;
        } else if residents.state(id) == Exemption::Protected as u8 {
            self.protected_bytes = self.protected_bytes - before + after;
        }
    }

    fn update_capacity(&mut self, residents: &mut R) {
        let mut capacity = self.capacity();
        let most = (MAX_GROWTH * self.len).max(MIN_PLANNED_ENTRIES);
        if capacity.entries > most {
            capacity = Capacity { bytes: most * capacity.mean_bytes(), entries: most };
        }
        residents.set_capacity(capacity);
        self.update_heap_bytes();
    }

    fn update_heap_bytes(&mut self) {
        self.heap_bytes = self.policy.heap_bytes() + self.outgoing.as_ref().map_or(0, |old| old.policy.heap_bytes());
    }
}
