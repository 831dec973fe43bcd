//! What this node holds of each slot. It lives in the slot's shard, so a request checks its right to run, changes the
//! data and feeds the followers under one lock.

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

/// A read uses only the first cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct SlotCopy {
    pub(crate) role: Role,
    pub(crate) position: Position,
    /// The epoch in which this node leads, or that of the primary that it last followed.
    pub(crate) epoch: u64,
    /// The version of the map that put this node in its role. Older maps and messages say nothing about it.
    pub(crate) token: u64,
    /// The last epoch that this node led and whose successor had all its changes, and that successor's epoch.
    pub(crate) handed_over: (u64, u64),
    /// It has everything up to its position.
    pub(crate) is_whole: bool,
}

const _: () = assert!(size_of::<Role>() <= 64 && size_of::<SlotCopy>() == 128);

#[derive(Default)]
pub(crate) enum Role {
    #[default]
    Absent,
    /// Whole, but counted on by nobody: it has come from the disk, or is about to go there.
    Kept,
    /// Applies the changes of `source`. With none, it waits to hear from a primary.
    Following { source: Option<Incarnation> },
    /// Made primary for the epoch `token`, and still following until the last primary has certainly stopped.
    /// Then the disk must have `round` of the log too, since the other copies may be dropped once this one leads.
    Taking { source: Option<Incarnation>, not_before: Millis, round: Option<u64> },
    /// Serves once it is `open`: when every in-sync follower is known to have the same data.
    Leading { open: bool, feeds: SmallVec<[Feed; 1]> },
}

/// A follower, as its primary sees it.
pub(crate) struct Feed {
    pub(crate) queue: Arc<PeerQueue>,
    pub(crate) token: u64,
    /// The mark of the last record sent to it for this slot.
    pub(crate) mark: u64,
    pub(crate) phase: Phase,
    /// The primary needs its lease and waits for it. Set before Raft can have it in sync, and never cleared.
    pub(crate) required: bool,
    /// The map has it in sync.
    pub(crate) admitted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Waits for its turn to be copied to.
    Wanted,
    Copying,
    /// Has been sent the end of the copy, or an offer, and has not answered.
    Unconfirmed,
    Live,
    /// Refused a record. Only the map can get rid of it.
    Diverged,
}

/// Whether a request may run on this node's copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// This node leads the slot, and may serve it.
    Run {
        /// The size of the in-sync set.
        copies: u8,
        /// One of the followers has no room.
        followers_full: bool,
        /// The first of the followers' leases ends at this time.
        leased_until: Millis,
    },
    /// Not at the moment.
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

        let (mut copies, mut followers_full, mut leased_until) = (1, false, Millis::MAX);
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

    /// The most that is queued for any follower of the slot. None of it can be sent while the shard is held.
    pub fn queued_bytes(&self, slot: u16) -> usize {
        let lanes = self.get(slot).feeds().iter().map(|feed| &feed.queue.lanes[self.shard]);
        lanes.map(|lane| lane.queued_bytes.load(Relaxed)).max().unwrap_or(0)
    }

    pub fn epoch(&self, slot: u16) -> u64 {
        self.get(slot).epoch
    }

    /// Rises with each change within an epoch.
    pub fn sequence(&self, slot: u16) -> u64 {
        self.get(slot).position.sequence
    }

    /// Differs after any change to any slot.
    pub fn fingerprint(&self) -> u64 {
        let positions = self.slots().map(|slot| self.get(slot).position);
        positions.fold(0, |sum, position| sum.wrapping_add((position.epoch << 32) ^ position.sequence))
    }

    pub(crate) fn shard(&self) -> usize {
        self.shard
    }

    /// The shard's slots, in order.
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

    pub(crate) fn feed_to(&mut self, peer: Incarnation) -> Option<&mut Feed> {
        self.feeds_mut().iter_mut().find(|feed| feed.queue.peer == peer)
    }

    /// Whose changes this copy applies.
    #[inline]
    pub(crate) fn source(&self) -> Option<Incarnation> {
        if let Role::Following { source } | Role::Taking { source, .. } = self.role { source } else { None }
    }
}

impl Feed {
    /// A follower that has refused a record vouches for nothing.
    #[inline]
    fn lease_until(&self) -> Millis {
        match self.phase {
            Phase::Diverged => 0,
            _ if Sabotage::Lease.is_active() => Millis::MAX,
            _ => self.queue.lease_until.load(Relaxed),
        }
    }

    /// Sends the record that brings the follower in sync, unless it refuses.
    pub(crate) fn conclude(&mut self, lane: usize, slot: u16, record: Record<'_>) {
        (self.phase, self.required) = (Phase::Unconfirmed, true);
        self.mark = self.queue.push(lane, slot, record, Some(self.token));
    }

    #[inline]
    pub(crate) fn is_fed(&self) -> bool {
        !matches!(self.phase, Phase::Wanted | Phase::Diverged)
    }
}
