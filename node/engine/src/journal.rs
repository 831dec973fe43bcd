//! Buffers a shard's records on their way to the disk. They are the same records that a follower would get:
//!
//! - `Begin`: the slot is empty, and is no copy of anything until the next `End`.
//! - `End`: the slot is whole, at this position. Each later change adds one to its sequence.
//! - `Saved`, in a log: the snapshot that began with this log has the slot up to here.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::SyncSender;

use parking_lot::Mutex;

use crate::progress::Progress;
use crate::record::Record;

/// Holds the state that the shards share with the log's thread, which collects their records in numbered rounds.
pub struct Durability {
    /// Writes are answered only once they are on the disk.
    pub is_strict: bool,
    pub synced_round: AtomicU64,
    /// The log's thread counts its turns here. It has one every few milliseconds, unless the disk holds it up.
    pub log_turns: AtomicU64,
    /// The log has a gap, and is of no use until there is a new snapshot.
    pub has_failed: AtomicBool,
    /// This describes the last failure to write a file, in one line for a person.
    pub last_error: Mutex<String>,
    pub wake: SyncSender<()>,
    /// Writes wait while a shard has more than this buffered for the log, or for a snapshot.
    pub buffer_bytes: usize,
}

#[derive(Default)]
pub struct Journal {
    /// This is `None` if persistence is off.
    pub durability: Option<Arc<Durability>>,
    log: Option<RecordBuffer>,
    /// This round will collect what is logged now.
    round: u64,
    /// This is the last round that has any record.
    written_round: u64,
    snapshot: RecordBuffer,
    /// This slot is being copied into the snapshot, so its live changes go into the snapshot too.
    saving: Option<u16>,
    /// These slots are in the middle of a command. Their records wait here, because the log gets only whole commands.
    withheld: BTreeMap<u16, RecordBuffer>,
}

#[derive(Default)]
pub(crate) struct RecordBuffer {
    pub(crate) bytes: Vec<u8>,
    last_key: Option<Range<usize>>,
}

impl RecordBuffer {
    pub(crate) fn push(&mut self, slot: u16, record: Record<'_>) {
        record.encode(slot, &mut self.bytes, &mut self.last_key);
        // This lets the bytes be split before any record that is not a change.
        if !matches!(record, Record::Change(_)) {
            self.last_key = None;
        }
    }

    fn take(&mut self) -> Vec<u8> {
        let next = Self { bytes: Vec::with_capacity(self.bytes.len().min(256 << 10)), last_key: None };
        std::mem::replace(self, next).bytes
    }
}

impl Durability {
    pub fn new(is_strict: bool, buffer_bytes: usize, wake: SyncSender<()>) -> Self {
        Self {
            is_strict,
            synced_round: 0.into(),
            log_turns: 0.into(),
            has_failed: false.into(),
            last_error: Mutex::default(),
            wake,
            buffer_bytes,
        }
    }

    /// Returns whether writes must be refused, because they have to reach the disk and the log has failed.
    pub fn refuses_writes(&self) -> bool {
        self.is_strict && self.has_failed.load(Relaxed)
    }
}

impl Journal {
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.durability.is_some()
    }

    pub(crate) fn push(&mut self, slot: u16, record: Record<'_>) {
        // In a snapshot, only the cursor ends a slot, so a slot that has its `End` has all its entries.
        if self.saving == Some(slot) && !matches!(record, Record::End(_)) {
            self.snapshot.push(slot, record);
        }
        match self.withheld.get_mut(&slot) {
            Some(withheld) => withheld.push(slot, record),
            None => self.append_to_log(|log| log.push(slot, record)),
        }
    }

    /// Keeps the slot's records from the log until they are [released](Self::release).
    pub(crate) fn withhold(&mut self, slot: u16) {
        if self.log.is_some() {
            self.withheld.entry(slot).or_default();
        }
    }

    pub(crate) fn release(&mut self, slot: u16) {
        if let Some(withheld) = self.withheld.remove(&slot) {
            self.append_to_log(|log| {
                log.bytes.extend_from_slice(&withheld.bytes);
                log.last_key = None;
            });
        }
    }

    #[inline]
    fn append_to_log(&mut self, append: impl FnOnce(&mut RecordBuffer)) {
        let Some(durability) = &self.durability else { return };
        let is_first = std::mem::replace(&mut self.written_round, self.round) != self.round;
        if let Some(log) = &mut self.log {
            append(log);
            if is_first && durability.is_strict || log.bytes.len() > durability.buffer_bytes / 2 {
                let _ = durability.wake.try_send(());
            }
        }
    }

    #[inline]
    pub fn is_congested(&self) -> bool {
        let waiting = || self.log.as_ref().map_or(0, |log| log.bytes.len()).max(self.snapshot.bytes.len());
        self.durability.as_ref().is_some_and(|durability| waiting() > durability.buffer_bytes)
    }

    pub(crate) fn is_saving(&self, slot: u16) -> bool {
        self.saving == Some(slot)
    }

    /// Returns the round that must reach the disk before the writes so far may be acknowledged, or `None` if they need
    /// not wait.
    pub(crate) fn unsynced_round(&self) -> Option<u64> {
        Some(self.written_round).filter(|&round| self.progress(round) != Progress::Confirmed)
    }

    pub(crate) fn progress(&self, round: u64) -> Progress {
        match self.durability.as_ref().filter(|disk| disk.is_strict && disk.synced_round.load(Acquire) < round) {
            None => Progress::Confirmed,
            Some(durability) if durability.refuses_writes() => Progress::Unknown,
            Some(_) => Progress::Waiting,
        }
    }

    pub fn set_logging(&mut self, is_logging: bool) {
        self.log = is_logging.then(RecordBuffer::default);
        self.round = self.round.max(1);
    }

    /// Takes the records that this round is to write. They are always those of whole commands.
    pub fn take_log(&mut self, round: u64) -> Vec<u8> {
        self.round = round + 1;
        self.log.as_mut().map(RecordBuffer::take).unwrap_or_default()
    }

    pub fn take_snapshot(&mut self, at_least_bytes: usize) -> Option<Vec<u8>> {
        (self.snapshot.bytes.len() >= at_least_bytes).then(|| self.snapshot.take())
    }

    /// Lends the snapshot's buffer to a cursor, which needs the whole shard while it writes.
    pub(crate) fn take_snapshot_buffer(&mut self) -> RecordBuffer {
        std::mem::take(&mut self.snapshot)
    }

    /// Takes the buffer back. Until the slot is finished, its live changes go into the snapshot too.
    pub(crate) fn return_snapshot_buffer(&mut self, buffer: RecordBuffer, slot: u16, is_finished: bool) {
        self.snapshot = buffer;
        self.saving = (!is_finished).then_some(slot);
        if is_finished && let Some(log) = &mut self.log {
            log.push(slot, Record::Saved);
        }
    }

    pub fn end_snapshot(&mut self) {
        self.snapshot = RecordBuffer::default();
        self.saving = None;
    }
}
