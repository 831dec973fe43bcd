//! Goes through a slot a little at a time, as the changes that would make its entries.
//!
//! There is no snapshot. The changes join the slot's live ones, and whichever of a key's copy and its next change is
//! made later also comes later. A large collection is copied in the same way, element by element.

use std::cell::Cell;
use std::ops::ControlFlow;

use ringcache_store::{Cause, Change, DATABASES};

use crate::record::Record;
use crate::sink::Shard;

pub struct Cursor {
    pub(crate) slot: u16,
    db: u8,
    /// `None` at the end of the database.
    position: Option<u32>,
    /// The keys of collections that are partly copied, each with its own cursor.
    unfinished: Vec<(Box<[u8]>, u64)>,
}

impl Cursor {
    pub fn new(slot: u16) -> Self {
        Self { slot, db: 0, position: Some(0), unfinished: Vec::new() }
    }

    pub fn is_finished(&self) -> bool {
        self.db == DATABASES
    }

    /// Copies about `step_bytes`, and returns how many. `write` gives the total so far.
    pub(crate) fn advance(&mut self, shard: &Shard, step_bytes: u64, mut write: impl FnMut(Change<'_>) -> u64) -> u64 {
        let (slot, bytes) = (self.slot, Cell::new(0));
        let go_on = || if bytes.get() < step_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
        let mut send = |change: Change<'_>| {
            bytes.set(write(change));
            go_on()
        };
        while go_on().is_continue() && !self.is_finished() {
            let db = self.db;
            if let Some((key, from)) = self.unfinished.pop() {
                // If the key has been replaced meanwhile, the live changes have said all there is to say.
                let entry = shard.peek(&shard.hasher().key(slot, db, &key));
                let next = entry.and_then(|entry| shard.replay((slot, db), entry, from, &mut send));
                self.unfinished.extend(next.map(|next| (key, next)));
            } else if let Some(position) = self.position {
                self.position = shard.scan(slot, db, position, |entry| {
                    if entry.kind.is_collection() {
                        // Live changes may have left some of its elements there, in another order.
                        let _ = send(Change::Remove { db, key: entry.key, cause: Cause::Replaced });
                    }
                    let next = shard.replay((slot, db), entry, 0, &mut send);
                    self.unfinished.extend(next.map(|next| (entry.key.into(), next)));
                    go_on()
                });
            } else {
                (self.db, self.position) = (db + 1, Some(0));
            }
        }
        bytes.get()
    }

    /// Adds about `step_bytes` of the slot to the shard's part of a snapshot. Returns how many.
    pub fn save(&mut self, shard: &mut Shard, step_bytes: u64) -> u64 {
        let (slot, mut buffer) = (self.slot, shard.sink.journal.take_snapshot_buffer());
        let start = buffer.bytes.len();
        let bytes = self.advance(shard, step_bytes, |change| {
            buffer.push(slot, Record::Change(change));
            (buffer.bytes.len() - start) as u64
        });
        let copy = shard.sink.copies.get(slot);
        if self.is_finished() && copy.is_whole {
            buffer.push(slot, Record::End(copy.position));
        }
        shard.sink.journal.return_snapshot_buffer(buffer, slot, self.is_finished());
        bytes
    }
}
