//! Passes a shard's changes to their three consumers: the followers' copies, the journal and the observers.

use ringcache_base::clock::Millis;
use ringcache_cluster::{Level, Position};
use ringcache_proto::SLOT_COUNT;
use ringcache_store::{Change, ChangeSink, Key, KeyHasher, ShardConfig};

use crate::copies::{Admission, Copies, Phase, Role, SlotCopy};
use crate::journal::Journal;
use crate::lock_leases::LockLeases;
use crate::observe::Observers;
use crate::record::Record;
use crate::replies::{Replies, RequestId};

pub type Shard = ringcache_store::Shard<Sink>;

/// The sink lives in its shard. So a request checks its right to run, changes the data and feeds every consumer under
/// one lock.
pub struct Sink {
    pub copies: Copies,
    pub journal: Journal,
    pub observers: Observers,
    pub replies: Replies,
    pub(crate) lock_leases: LockLeases,
    /// The cluster has reached this feature level, which decides what kinds of record may be written.
    pub(crate) level: Level,
    /// This is the [version](ringcache_cluster::Layout::version) of the layout by which requests must have found their slots.
    pub layout_version: u64,
}

impl Sink {
    pub(crate) fn new(shard: usize, shard_count: usize, slot_count: u16) -> Self {
        Self {
            copies: Copies::new(shard, shard_count, slot_count),
            journal: Journal::default(),
            observers: Observers::new(shard_count),
            replies: Replies::default(),
            lock_leases: LockLeases::default(),
            level: Level::FIRST,
            layout_version: 0,
        }
    }

    /// Says whether a request may use the slot at this time. A write also needs room in the consumers' buffers.
    #[inline]
    pub fn admit(&self, slot: u16, writes: bool, now: Millis) -> Admission {
        match self.copies.admit(slot, writes, now) {
            Admission::Run { .. } if writes && self.journal.is_congested() => Admission::Hold,
            admission => admission,
        }
    }

    /// Keeps the reply to a command that has just run on a led slot, here and on the followers.
    pub fn keep_reply(&mut self, slot: u16, id: RequestId, reply: &[u8]) {
        let reply = self.replies.keep(slot, id, reply);
        self.copies.feed(slot, Record::Reply { id, reply });
    }

    /// Notes that the copy is whole, and is at this position.
    pub(crate) fn mark_whole(&mut self, slot: u16, position: Position) {
        let copy = self.copies.get_mut(slot);
        copy.position = position;
        copy.is_whole = true;
        self.journal.push(slot, Record::End(position));
    }

    /// Notes that the copy has just been cleared.
    pub(crate) fn mark_cleared(&mut self, slot: u16) {
        let copy = self.copies.get_mut(slot);
        copy.position = Position::default();
        copy.is_whole = false;
        self.replies.forget_slot(slot);
        self.journal.push(slot, Record::Begin { epoch: 0, token: 0 });
    }

    /// Notes that a large change to the slot is about to be applied in steps.
    pub(crate) fn begin_steps(&mut self, slot: u16) {
        self.copies.get_mut(slot).is_half_changed = true;
        self.journal.withhold(slot);
    }

    pub(crate) fn end_steps(&mut self, slot: u16) {
        self.copies.get_mut(slot).is_half_changed = false;
        self.journal.release(slot);
    }
}

impl ChangeSink for Sink {
    #[inline]
    fn emit(&mut self, slot: u16, change: Change<'_>) {
        let lane = self.copies.shard();
        let copy = self.copies.get_mut(slot);
        let begins_epoch = copy.position.epoch != copy.epoch;
        copy.position = copy.position.next(copy.epoch);
        copy.feed(lane, slot, Record::Change(change));
        let SlotCopy { position, is_whole, .. } = *copy;
        let is_leading = matches!(copy.role, Role::Leading { .. });
        if self.journal.is_on() {
            self.journal.push(slot, Record::Change(change));
            if begins_epoch && is_whole {
                self.mark_whole(slot, position);
            }
        }
        if is_leading && !self.observers.is_idle() {
            self.observers.observe(slot, change);
        }
    }

    #[inline]
    fn deleting(&mut self, key: &Key<'_>) {
        self.observers.end_fill_lease(key.into());
    }

    fn clearing(&mut self, slot: u16, db: u8) {
        self.observers.end_fill_leases(slot, db, |_| true);
    }

    fn accepts_ranges(&self) -> bool {
        self.level >= Level::SECOND
    }

    fn is_copying(&self, slot: u16) -> bool {
        self.journal.is_saving(slot) || self.copies.get(slot).feeds().iter().any(|feed| feed.phase == Phase::Copying)
    }
}

/// Makes a small shard that belongs to no keyspace, in which a command can read copies of other nodes' keys. It takes keys of
/// any slot, as long as no two have the same name.
pub fn scratch_shard(hasher: KeyHasher) -> Shard {
    let (slot_count, shard_count) = (SLOT_COUNT, SLOT_COUNT.into());
    let mut shard = Shard::new(
        ShardConfig { slot_count, shard_count, large_regions: false },
        Sink::new(0, shard_count, slot_count),
    );
    shard.set_hasher(hasher);
    shard
}

/// Removes this node's copy of the slot.
pub(crate) fn drop_copy(shard: &mut Shard, slot: u16) {
    shard.sink.copies.get_mut(slot).role = Role::Absent;
    shard.clear_slot(slot);
    shard.set_leading(slot, false);
    shard.sink.mark_cleared(slot);
}
