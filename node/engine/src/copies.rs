//! Tracks what this node holds of each slot. The state lives in the slot's shard, so a request checks its right to run,
//! changes the data and feeds the followers under one lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prefetch_index::prefetch_index;
use ringcache_base::clock::Millis;
use ringcache_base::sabotage::Sabotage;
use ringcache_cluster::{Incarnation, Position};
use smallvec::SmallVec;

use crate::peer_queue::PeerQueue;
use crate::record::Record;

pub struct Copies {
    slots: Box<[SlotCopy]>,
    shard: usize,
    /// The shard has every `1 << shift`th slot.
    shift: u32,
}

/// Describes this node's copy of one slot. Admitting a read on the primary touches only `role`, which fills the first
/// cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct SlotCopy {
    pub(crate) role: Role,
    pub(crate) position: Position,
    /// This is the epoch in which this node leads, or else the epoch of the primary that it last followed.
    pub(crate) epoch: u64,
    /// This version of the map gave this node its role. Older maps and messages must not change the role.
    pub(crate) token: u64,
    /// The first number is the last epoch that this node led and whose successor had all its changes. The second is
    /// that successor's epoch.
    pub(crate) handed_over: (u64, u64),
    /// The copy has every change up to `position`.
    pub(crate) is_whole: bool,
    /// A large change has been applied only in part.
    pub(crate) is_half_changed: bool,
}

const _: () = assert!(size_of::<Role>() <= 64 && size_of::<SlotCopy>() == 128);

#[derive(Default)]
pub(crate) enum Role {
    #[default]
    Absent,
    /// The copy is whole, but no primary relies on it. It was loaded from the disk, or is about to be saved there.
    Kept,
    /// The copy applies the changes that `source` sends. Without a source, it waits to hear from a primary.
    Following { source: Option<Incarnation> },
    /// The map has made this node primary for the epoch `token`, but it goes on following until the last primary has
    /// certainly stopped. It then waits until `round` of the log is on the disk, because the other copies may be
    /// dropped once this one leads.
    Taking { source: Option<Incarnation>, not_before: Millis, round: Option<u64> },
    /// This node is the primary. It serves once `open` is set, which happens when every in-sync follower is known to
    /// have the same data.
    Leading { open: bool, feeds: SmallVec<[Feed; 1]> },
}

/// Holds what a primary knows about one follower of a slot.
pub(crate) struct Feed {
    pub(crate) queue: Arc<PeerQueue>,
    pub(crate) token: u64,
    /// This is the mark of the last record that was queued for the follower for this slot.
    pub(crate) mark: u64,
    pub(crate) phase: Phase,
    /// The primary needs this follower's lease and waits for its acknowledgements. The flag is set before Raft can
    /// count the follower in sync, and is never cleared.
    pub(crate) required: bool,
    /// The map lists the follower as in sync.
    pub(crate) admitted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The follower waits for its turn to be sent a copy.
    Wanted,
    Copying,
    /// The follower has been sent the end of the copy, or an offer, and has not answered.
    Unconfirmed,
    Live,
    /// The follower has refused a record. It stays in this phase until the map removes it.
    Diverged,
}

/// Says whether a request may run on this node's copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// This node leads the slot, and may serve it.
    Run {
        /// The in-sync set has this many copies, including the primary's.
        copies: u8,
        /// One of the followers has no room.
        followers_full: bool,
        /// The first of the followers' leases ends at this time.
        leased_until: Millis,
    },
    /// The request cannot run at the moment, and is to be tried again.
    Hold,
    /// This node follows the slot, in this epoch.
    Following {
        epoch: u64,
    },
    Absent,
}

impl Copies {
    pub fn new(shard: usize, shard_count: usize, slot_count: u16) -> Self {
        let slots = (shard..slot_count.into()).step_by(shard_count).map(|_| SlotCopy::default()).collect();
        Self { slots, shard, shift: shard_count.ilog2() }
    }

    #[inline]
    pub fn prefetch(&self, slot: u16, writes: bool) {
        let copy = self.get(slot);
        prefetch_index(std::slice::from_ref(&copy.role), 0);
        if writes {
            prefetch_index(std::slice::from_ref(&copy.epoch), 0);
        }
    }

    #[inline]
    pub(crate) fn admit(&self, slot: u16, writes: bool, now: Millis) -> Admission {
        let copy = self.get(slot);
        let feeds = match &copy.role {
            Role::Leading { open: true, feeds } => feeds,
            Role::Leading { open: false, .. } | Role::Taking { .. } => return Admission::Hold,
            Role::Following { .. } => return Admission::Following { epoch: copy.epoch },
            Role::Absent | Role::Kept => return Admission::Absent,
        };

        let mut copies = 1;
        let mut followers_full = false;
        let mut leased_until = Millis::MAX;
        for feed in feeds {
            if feed.required {
                leased_until = leased_until.min(feed.lease_until());
            }
            if now >= leased_until || writes && feed.is_fed() && feed.queue.is_congested(self.shard) {
                return Admission::Hold;
            }
            copies += u8::from(feed.admitted);
            followers_full |= writes && feed.is_fed() && feed.queue.peer_full.load(Relaxed);
        }
        Admission::Run { copies, followers_full, leased_until }
    }

    pub fn has_full_follower(&self, slot: u16) -> bool {
        self.get(slot).feeds().iter().any(|feed| feed.is_fed() && feed.queue.peer_full.load(Relaxed))
    }

    /// Returns a follower of the slot that has reached its `no-evict-quota`, if there is one.
    #[inline]
    pub fn follower_over_quota(&self, slot: u16) -> Option<Incarnation> {
        let mut feeds = self.get(slot).feeds().iter();
        feeds.find(|feed| feed.is_fed() && feed.queue.peer_over_quota.load(Relaxed)).map(|feed| feed.queue.peer)
    }

    /// Returns the most bytes that this shard has queued for any follower of the slot. Queued records cannot be sent
    /// while the shard is locked.
    pub fn queued_bytes(&self, slot: u16) -> usize {
        let lanes = self.get(slot).feeds().iter().map(|feed| &feed.queue.lanes[self.shard]);
        lanes.map(|lane| lane.queued_bytes.load(Relaxed)).max().unwrap_or(0)
    }

    /// Returns whether a large change to this follower's copy has been applied only in part. Nobody may see it so.
    pub fn is_half_changed(&self, slot: u16) -> bool {
        self.get(slot).is_half_changed
    }

    pub fn epoch(&self, slot: u16) -> u64 {
        self.get(slot).epoch
    }

    /// Returns the slot's sequence number, which rises with each change within an epoch.
    pub fn sequence(&self, slot: u16) -> u64 {
        self.get(slot).position.sequence
    }

    /// Returns a number that differs after any change to any of the shard's slots.
    pub fn fingerprint(&self) -> u64 {
        let positions = self.slots().map(|slot| self.get(slot).position);
        positions.fold(0, |sum, position| sum.wrapping_add((position.epoch << 32) ^ position.sequence))
    }

    /// Queues a record for the slot's followers.
    pub(crate) fn feed(&mut self, slot: u16, record: Record<'_>) {
        let lane = self.shard;
        self.get_mut(slot).feed(lane, slot, record);
    }

    pub(crate) fn shard(&self) -> usize {
        self.shard
    }

    /// Returns the shard's slots, in order.
    pub fn slots(&self) -> impl Iterator<Item = u16> + use<> {
        let (shard, shift) = (self.shard, self.shift);
        (0..self.slots.len()).map(move |index| (index << shift | shard) as u16)
    }

    #[inline]
    pub(crate) fn get(&self, slot: u16) -> &SlotCopy {
        &self.slots[usize::from(slot >> self.shift)]
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, slot: u16) -> &mut SlotCopy {
        &mut self.slots[usize::from(slot >> self.shift)]
    }
}

impl SlotCopy {
    #[inline]
    pub(crate) fn feeds(&self) -> &[Feed] {
        if let Role::Leading { feeds, .. } = &self.role { feeds } else { &[] }
    }

    #[inline]
    pub(crate) fn feeds_mut(&mut self) -> &mut [Feed] {
        if let Role::Leading { feeds, .. } = &mut self.role { feeds } else { &mut [] }
    }

    /// Queues a record for the followers that get the slot's live changes.
    #[inline]
    pub(crate) fn feed(&mut self, lane: usize, slot: u16, record: Record<'_>) {
        for feed in self.feeds_mut().iter_mut().filter(|feed| feed.is_fed()) {
            feed.mark = feed.queue.push(lane, slot, record, None);
        }
    }

    pub(crate) fn feed_to(&mut self, peer: Incarnation) -> Option<&mut Feed> {
        self.feeds_mut().iter_mut().find(|feed| feed.queue.peer == peer)
    }

    /// Returns the primary whose changes this copy applies.
    #[inline]
    pub(crate) fn source(&self) -> Option<Incarnation> {
        if let Role::Following { source } | Role::Taking { source, .. } = self.role { source } else { None }
    }
}

impl Feed {
    /// Returns when the follower's lease ends. The lease of a follower that has refused a record does not count.
    #[inline]
    fn lease_until(&self) -> Millis {
        match self.phase {
            Phase::Diverged => 0,
            _ if Sabotage::Lease.is_active() => Millis::MAX,
            _ => self.queue.lease_until.load(Relaxed),
        }
    }

    /// Queues the `End` or `Offer` record that brings the follower in sync, unless the follower refuses it.
    pub(crate) fn conclude(&mut self, lane: usize, slot: u16, record: Record<'_>) {
        self.phase = Phase::Unconfirmed;
        self.required = true;
        self.mark = self.queue.push(lane, slot, record, Some(self.token));
    }

    /// Returns whether the slot's live changes are sent to this follower.
    #[inline]
    pub(crate) fn is_fed(&self) -> bool {
        !matches!(self.phase, Phase::Wanted | Phase::Diverged)
    }
}
