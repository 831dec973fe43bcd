//! A shard's records on their way to the disk, and back. They are those that a follower would get:
//!
//! - `Begin`: the slot is empty, and is no copy of anything until the next `End`.
//! - `End`: the slot is whole, at this position. Each later change adds one to its sequence.
//! - `Saved`, in a log: the snapshot that began with this log has the slot up to here.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::SyncSender;

use ringcache_cluster::Position;

use super::copies::{Copies, Role};
use super::record::Record;
use super::roles::drop_copy;
use super::{Cursor, Malformed, Progress};
use crate::keyspace::{Keyspace, Shard, ShardGuard};

/// What the shards know of the log's thread, which takes their records in numbered rounds.
pub(crate) struct Durability {
    /// Writes are answered only once they are on the disk.
    pub(crate) is_strict: bool,
    pub(crate) synced_round: AtomicU64,
    /// The log has a gap, and is of no use until there is a new snapshot.
    pub(crate) has_failed: AtomicBool,
    pub(crate) wake: SyncSender<()>,
    /// Writes wait while a shard has this much for the log, or for a snapshot.
    pub(crate) buffer_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Journal {
    /// `None` without persistence.
    pub(crate) durability: Option<Arc<Durability>>,
    log: Option<Tape>,
    /// The round that will take what is logged now, and the last that has anything.
    round: u64,
    written_round: u64,
    snapshot: Tape,
    /// The slot that is being copied into the snapshot, which gets its live changes too.
    saving: Option<u16>,
}

#[derive(Default)]
struct Tape {
    bytes: Vec<u8>,
    last_key: Option<Range<usize>>,
}

impl Tape {
    fn push(&mut self, slot: u16, record: Record<'_>) {
        record.encode(slot, &mut self.bytes, &mut self.last_key);
    }

    fn take(&mut self) -> Vec<u8> {
        let next = Self { bytes: Vec::with_capacity(self.bytes.len().min(256 << 10)), last_key: None };
        std::mem::replace(self, next).bytes
    }
}

impl Durability {
    /// Whether a write could not be kept as it must.
    pub(crate) fn refuses_writes(&self) -> bool {
        self.is_strict && self.has_failed.load(Relaxed)
    }
}

impl Journal {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.durability.is_some()
    }

    pub(super) fn push(&mut self, slot: u16, record: Record<'_>) {
        if self.saving == Some(slot) {
            self.snapshot.push(slot, record);
        }
        let Some(durability) = &self.durability else { return };
        let is_first = std::mem::replace(&mut self.written_round, self.round) != self.round;
        if let Some(log) = &mut self.log {
            log.push(slot, record);
            if is_first && durability.is_strict || log.bytes.len() > durability.buffer_bytes / 2 {
                let _ = durability.wake.try_send(());
            }
        }
    }

    #[inline]
    pub(crate) fn is_congested(&self) -> bool {
        let waiting = || self.log.as_ref().map_or(0, |log| log.bytes.len()).max(self.snapshot.bytes.len());
        self.durability.as_ref().is_some_and(|durability| waiting() > durability.buffer_bytes)
    }

    pub(super) fn is_saving(&self, slot: u16) -> bool {
        self.saving == Some(slot)
    }

    /// The round that the disk must have before what has been written so far may be acknowledged, if it lacks it.
    pub(super) fn debt(&self) -> Option<u64> {
        Some(self.written_round).filter(|&round| self.progress(round) != Progress::Replicated)
    }

    pub(super) fn progress(&self, round: u64) -> Progress {
        match self.durability.as_ref().filter(|it| it.is_strict && it.synced_round.load(Acquire) < round) {
            None => Progress::Replicated,
            Some(durability) if durability.refuses_writes() => Progress::Unknown,
            Some(_) => Progress::Waiting,
        }
    }

    pub(crate) fn set_logging(&mut self, is_logging: bool) {
        self.log = is_logging.then(Tape::default);
        self.round = self.round.max(1);
    }

    /// What this round is to write: whole commands.
    pub(crate) fn take_log(&mut self, round: u64) -> Vec<u8> {
        self.round = round + 1;
        self.log.as_mut().map(Tape::take).unwrap_or_default()
    }

    pub(crate) fn take_snapshot(&mut self, at_least_bytes: usize) -> Option<Vec<u8>> {
        (self.snapshot.bytes.len() >= at_least_bytes).then(|| self.snapshot.take())
    }

    pub(crate) fn end_snapshot(&mut self) {
        (self.snapshot, self.saving) = Default::default();
    }
}

impl Copies {
    /// Says that the copy is whole, and where it stands.
    pub(super) fn complete(&mut self, slot: u16, position: Position) {
        let copy = self.get_mut(slot);
        (copy.position, copy.is_whole) = (position, true);
        self.journal.push(slot, Record::End(position));
    }

    /// Says that the copy has just been cleared.
    pub(super) fn void(&mut self, slot: u16) {
        let copy = self.get_mut(slot);
        (copy.position, copy.is_whole) = (Position::default(), false);
        self.journal.push(slot, Record::Begin { epoch: 0, token: 0 });
    }

    /// Differs after any change to any slot.
    pub(crate) fn fingerprint(&self) -> u64 {
        let positions = self.slots().map(|slot| self.get(slot).position);
        positions.fold(0, |sum, position| sum.wrapping_add((position.epoch << 32) ^ position.sequence))
    }
}

impl Cursor {
    /// Adds about `step_bytes` of the slot to the shard's part of a snapshot. Returns how many.
    pub(crate) fn save(&mut self, shard: &mut Shard, step_bytes: u64) -> u64 {
        let (slot, mut tape) = (self.slot, std::mem::take(&mut shard.sink.journal.snapshot));
        let start = tape.bytes.len();
        let bytes = self.advance(shard, step_bytes, |change| {
            tape.push(slot, Record::Change(change));
            (tape.bytes.len() - start) as u64
        });
        let copy = shard.sink.get(slot);
        if self.is_finished() && copy.is_whole {
            tape.push(slot, Record::End(copy.position));
        }
        let journal = &mut shard.sink.journal;
        (journal.snapshot, journal.saving) = (tape, Some(slot).filter(|_| !self.is_finished()));
        if let Some(log) = journal.log.as_mut().filter(|_| self.is_finished()) {
            log.push(slot, Record::Saved);
        }
        bytes
    }
}

/// Which of a slot's stored records count, while a node loads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Replay {
    All,
    AfterSaved,
    /// There was no memory for the slot.
    None,
}

impl Keyspace {
    /// Applies a block of stored records. `replay` has an item for each slot.
    pub(crate) fn replay(&self, mut block: &[u8], replay: &mut [Replay]) -> Result<(), Malformed> {
        let (mut held, mut last_key): (Option<ShardGuard<'_>>, &[u8]) = (None, &[]);
        let is_full = self.budget.excess(0) > self.budget.max_overdraft_bytes();
        while let Some((slot, record)) = Record::decode(&mut block, &mut last_key)? {
            let replay = replay.get_mut(usize::from(slot)).ok_or(Malformed("no such slot"))?;
            held.take_if(|shard| shard.index() != self.shard_of(slot));
            let shard = held.get_or_insert_with(|| self.lock_slot(slot));
            match (*replay, record) {
                (Replay::AfterSaved, Record::Saved) => *replay = Replay::All,
                (Replay::AfterSaved | Replay::None, _) | (_, Record::Saved) => {}
                (_, Record::Begin { .. }) => drop_copy(shard, slot),
                (_, Record::End(position)) => shard.sink.complete(slot, position),
                (_, Record::Offer { .. }) => return Err(Malformed("an offer is stored")),
                (_, Record::Change(change)) => {
                    let before = shard.sink.get(slot).position;
                    if is_full || shard.apply(slot, change).is_err() {
                        drop_copy(shard, slot);
                        *replay = Replay::None;
                    }
                    shard.sink.get_mut(slot).position = before.next(before.epoch);
                }
            }
        }
        // Frees what has been cleared. At time zero, nothing has expired.
        held.iter_mut().for_each(|shard| while shard.upkeep(0) {});
        if block.is_empty() { Ok(()) } else { Err(Malformed("a record is cut short")) }
    }

    /// Keeps the copies that are whole, if they can be trusted, and drops the rest. Returns how many it kept.
    pub(crate) fn end_replay(&self, is_trusted: bool) -> usize {
        let mut kept = 0;
        for mut shard in self.shards() {
            for slot in shard.sink.slots() {
                if is_trusted && shard.sink.get(slot).is_whole {
                    shard.sink.get_mut(slot).role = Role::Kept;
                    kept += 1;
                } else {
                    drop_copy(&mut shard, slot);
                }
            }
            while shard.upkeep(0) {}
        }
        kept
    }
}
