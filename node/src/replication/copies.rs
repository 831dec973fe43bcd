//! What this node holds of each slot. It lives in the slot's shard, so a request checks its right to run, changes the
//! data and feeds the followers under one lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use prefetch_index::prefetch_index;
use ringcache_base::clock::Millis;
use ringcache_base::sabotage::Sabotage;
use ringcache_cluster::{Incarnation, Position};
use ringcache_store::{Change, ChangeSink, Key};
use smallvec::SmallVec;

use super::Journal;
use super::link::Link;
use super::record::Record;
use crate::observe::Observers;

pub(crate) struct Copies {
    slots: Box<[Copy]>,
    shard: usize,
    /// The shard has every `1 << shift`th slot.
    shift: u32,
    pub(crate) observers: Observers,
    pub(crate) journal: Journal,
}

/// A read uses only the first cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub(super) struct Copy {
    pub(super) role: Role,
    pub(super) position: Position,
    /// The epoch in which this node leads, or that of the primary that it last followed.
    pub(super) epoch: u64,
    /// The version of the map that put this node in its role. Older maps and messages say nothing about it.
    pub(super) token: u64,
    /// The last epoch that this node led and whose successor had all its changes, and that successor's epoch.
    pub(super) handed_over: (u64, u64),
    /// It has everything up to its position.
    pub(super) is_whole: bool,
}

const _: () = assert!(size_of::<Role>() <= 64 && size_of::<Copy>() == 128);

#[derive(Default)]
pub(super) enum Role {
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
pub(super) struct Feed {
    pub(super) link: Arc<Link>,
    pub(super) token: u64,
    /// The mark of the last record sent to it for this slot.
    pub(super) mark: u64,
    pub(super) phase: Phase,
    /// The primary needs its lease and waits for it. Set before Raft can have it in sync, and never cleared.
    pub(super) required: bool,
    /// The map has it in sync.
    pub(super) admitted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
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
pub(crate) enum Admission {
    /// Yes. `copies` is the size of the in-sync set, and `followers_full` says that one of them has no room.
    Run {
        copies: u8,
        followers_full: bool,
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
    pub(crate) fn new(shard: usize, shard_count: usize, slot_count: u16) -> Self {
        let slots = (shard..slot_count.into()).step_by(shard_count).map(|_| Copy::default()).collect();
        Self {
            slots,
            shard,
            shift: shard_count.ilog2(),
            observers: Observers::new(shard_count),
            journal: Journal::default(),
        }
    }

    #[inline]
    pub(crate) fn prefetch(&self, slot: u16, writes: bool) {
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
        if writes && self.journal.is_congested() {
            return Admission::Hold;
        }
        let (mut copies, mut followers_full) = (1, false);
        for feed in feeds {
            let leased = now < feed.link.lease_until.load(Relaxed) || Sabotage::Lease.is_active();
            let leased = leased && feed.phase != Phase::Diverged;
            if feed.required && !leased || writes && feed.is_fed() && feed.link.is_congested(self.shard) {
                return Admission::Hold;
            }
            copies += u8::from(feed.admitted);
            followers_full |= writes && feed.is_fed() && feed.link.peer_full.load(Relaxed);
        }
        Admission::Run { copies, followers_full }
    }

    pub(crate) fn has_full_follower(&self, slot: u16) -> bool {
        self.get(slot).feeds().iter().any(|feed| feed.is_fed() && feed.link.peer_full.load(Relaxed))
    }

    /// The most that is queued for any follower of the slot. None of it can be sent while the shard is held.
    pub(crate) fn queued_bytes(&self, slot: u16) -> usize {
        let lanes = self.get(slot).feeds().iter().map(|feed| &feed.link.lanes[self.shard]);
        lanes.map(|lane| lane.queued_bytes.load(Relaxed)).max().unwrap_or(0)
    }

    pub(crate) fn epoch(&self, slot: u16) -> u64 {
        self.get(slot).epoch
    }

    /// Rises with each change within an epoch.
    pub(crate) fn sequence(&self, slot: u16) -> u64 {
        self.get(slot).position.sequence
    }

    pub(super) fn shard(&self) -> usize {
        self.shard
    }

    /// The shard's slots, in order.
    pub(crate) fn slots(&self) -> impl Iterator<Item = u16> + use<> {
        let (shard, shift) = (self.shard, self.shift);
        (0..self.slots.len()).map(move |index| (index << shift | shard) as u16)
    }

    #[inline]
    pub(super) fn get(&self, slot: u16) -> &Copy {
        &self.slots[usize::from(slot >> self.shift)]
    }

    #[inline]
    pub(super) fn get_mut(&mut self, slot: u16) -> &mut Copy {
        &mut self.slots[usize::from(slot >> self.shift)]
    }
}

impl ChangeSink for Copies {
    #[inline]
    fn emit(&mut self, slot: u16, change: Change<'_>) {
        let shard = self.shard;
        let copy = self.get_mut(slot);
        let begins_epoch = copy.position.epoch != copy.epoch;
        copy.position = copy.position.next(copy.epoch);
        for feed in copy.feeds_mut().iter_mut().filter(|feed| feed.is_fed()) {
            feed.mark = feed.link.push(shard, slot, Record::Change(change), None);
        }
        let Copy { position, is_whole, .. } = *copy;
        let is_leading = matches!(copy.role, Role::Leading { .. });
        if self.journal.is_on() {
            self.journal.push(slot, Record::Change(change));
            if begins_epoch && is_whole {
                self.complete(slot, position);
            }
        }
        if is_leading && !self.observers.is_idle() {
            self.observers.observe(slot, change);
        }
    }

    #[inline]
    fn deleting(&mut self, key: &Key<'_>) {
        self.observers.void_lease(key.into());
    }

    fn clearing(&mut self, slot: u16, db: u8) {
        self.observers.void_leases(slot, db, |_| true);
    }

    fn is_copying(&self, slot: u16) -> bool {
        self.journal.is_saving(slot) || self.get(slot).feeds().iter().any(|feed| feed.phase == Phase::Copying)
    }
}

impl Copy {
    #[inline]
    pub(super) fn feeds(&self) -> &[Feed] {
        if let Role::Leading { feeds, .. } = &self.role { feeds } else { &[] }
    }

    #[inline]
    pub(super) fn feeds_mut(&mut self) -> &mut [Feed] {
        if let Role::Leading { feeds, .. } = &mut self.role { feeds } else { &mut [] }
    }

    pub(super) fn feed_to(&mut self, link: &Link) -> Option<&mut Feed> {
        self.feeds_mut().iter_mut().find(|feed| feed.link.peer == link.peer)
    }

    /// Whose changes this copy applies.
    #[inline]
    pub(super) fn source(&self) -> Option<Incarnation> {
        if let Role::Following { source } | Role::Taking { source, .. } = self.role { source } else { None }
    }
}

impl Feed {
    /// Sends the record that brings the follower in sync, unless it refuses.
    pub(super) fn conclude(&mut self, lane: usize, slot: u16, record: Record<'_>) {
        (self.phase, self.required) = (Phase::Unconfirmed, true);
        self.mark = self.link.push(lane, slot, record, Some(self.token));
    }

    #[inline]
    pub(super) fn is_fed(&self) -> bool {
        !matches!(self.phase, Phase::Wanted | Phase::Diverged)
    }
}
