//! Applies encoded records to the shards: those that a primary sends, and those that a node loads from its disk.

use ringcache_store::Malformed;

use crate::copies::Role;
use crate::keyspace::{HeldShard, Keyspace};
use crate::record::Record;
use crate::sink::{Shard, drop_copy};

/// Says which of a slot's stored records are applied while a node loads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replay {
    All,
    /// Records are skipped up to the slot's `Saved` record, because the snapshot already has their changes.
    AfterSaved,
    /// Some of the slot's records could not be read. The rest are skipped, up to one that begins the slot afresh.
    Lost,
    /// No more records are applied, because there was no memory for the slot.
    None,
}

impl Keyspace {
    /// Calls `apply` with each record and its locked shard. A shard stays locked for as long as its records follow one
    /// another, so no request sees half of a command.
    pub(crate) fn for_each_record(
        &self,
        records: &[u8],
        mut apply: impl FnMut(&mut Shard, u16, Record<'_>) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        let mut shards = HeldShard::new(self);
        Record::decode_all(records, self.slot_count(), |slot, record| apply(shards.lock(slot), slot, record))
    }

    /// Applies a block of stored records. `replay` has an item for each slot.
    pub fn replay(&self, block: &[u8], replay: &mut [Replay]) -> Result<(), Malformed> {
        let is_full = self.budget.excess(0) > self.budget.max_overdraft_bytes();
        let mut last_slot: Option<u16> = None;
        self.for_each_record(block, |shard, slot, record| {
            let replay = &mut replay[usize::from(slot)];
            last_slot = Some(slot);
            match (*replay, record) {
                (Replay::AfterSaved, Record::Saved) => *replay = Replay::All,
                (Replay::Lost, Record::Begin { .. }) => {
                    *replay = Replay::All;
                    drop_copy(shard, slot);
                }
                (Replay::AfterSaved | Replay::Lost | Replay::None, _) | (_, Record::Saved) => {}
                (_, Record::Begin { .. }) => drop_copy(shard, slot),
                (_, Record::End(position)) => shard.sink.mark_whole(slot, position),
                (_, Record::Offer { .. } | Record::LockLease { .. } | Record::Reply { .. }) => {
                    return Err(Malformed("a record that belongs on a link is stored"));
                }
                (_, Record::Change(change)) => {
                    let before = shard.sink.copies.get(slot).position;
                    if is_full || shard.apply(slot, change).is_err() {
                        drop_copy(shard, slot);
                        *replay = Replay::None;
                    }
                    shard.sink.copies.get_mut(slot).position = before.next(before.epoch);
                }
            }
            Ok(())
        })?;
        // A block has the records of one shard.
        if let Some(slot) = last_slot {
            free_cleared_keys(&mut self.lock_slot(slot));
        }
        Ok(())
    }

    /// Notes that some of the slot's stored records cannot be read. What was loaded before them may be out of date.
    pub fn lose_records(&self, slot: u16, replay: &mut [Replay]) {
        if let Some(replay) = replay.get_mut(usize::from(slot)).filter(|replay| **replay != Replay::None) {
            *replay = Replay::Lost;
            let mut shard = self.lock_slot(slot);
            drop_copy(&mut shard, slot);
            free_cleared_keys(&mut shard);
        }
    }

    /// Returns whether the records so far have made a whole copy of the slot.
    pub fn has_whole_copy(&self, slot: u16) -> bool {
        self.lock_slot(slot).sink.copies.get(slot).is_whole
    }

    /// Keeps the copies that are whole, if they can be trusted, and drops the rest. Returns how many it kept.
    pub fn end_replay(&self, is_trusted: bool) -> usize {
        let mut kept = 0;
        for mut shard in self.shards() {
            for slot in shard.sink.copies.slots() {
                if is_trusted && shard.sink.copies.get(slot).is_whole {
                    shard.sink.copies.get_mut(slot).role = Role::Kept;
                    kept += 1;
                } else {
                    drop_copy(&mut shard, slot);
                }
            }
            free_cleared_keys(&mut shard);
        }
        kept
    }
}

/// Upkeep runs at time zero here, so that no key expires on a node that does not lead it.
fn free_cleared_keys(shard: &mut Shard) {
    while shard.upkeep(0) {}
}
