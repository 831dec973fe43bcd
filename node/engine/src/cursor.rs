//! Walks a slot a little at a time, and produces the changes that would recreate its entries.
//!
//! The cursor takes no snapshot. Its changes go into the same stream as the slot's live changes, under the same lock,
//! so the newest state of a key always comes last. A large collection is copied in the same way, element by element.

use std::cell::Cell;
use std::ops::ControlFlow;

use ringcache_store::{Cause, Change, ReplayCursor, databases_in};

use crate::record::Record;
use crate::sink::Shard;

pub struct Cursor {
    pub(crate) slot: u16,
    /// The database is `None` once the last has been copied.
    db: Option<u8>,
    /// The scan of `db` resumes here. The position is `None` at the end of the database.
    position: Option<u32>,
    /// These collections and streams are partly copied. Each key comes with the point at which its copy resumes.
    unfinished: Vec<(Box<[u8]>, ReplayCursor)>,
}

impl Cursor {
    pub fn new(slot: u16) -> Self {
        Self { slot, db: Some(0), position: Some(0), unfinished: Vec::new() }
    }

    pub fn is_finished(&self) -> bool {
        self.db.is_none()
    }

    /// Copies about `step_bytes`, and returns how many bytes it copied. `write` must return the total that it has
    /// written during this call.
    pub(crate) fn advance(&mut self, shard: &Shard, step_bytes: u64, mut write: impl FnMut(Change<'_>) -> u64) -> u64 {
        let slot = self.slot;
        let bytes = Cell::new(0);
        let go_on = || if bytes.get() < step_bytes { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
        let mut send = |change: Change<'_>| {
            bytes.set(write(change));
            go_on()
        };
        while go_on().is_continue()
            && let Some(db) = self.db
        {
            if let Some((key, from)) = self.unfinished.pop() {
                // If the key has been replaced meanwhile, the live changes have already carried its new contents.
                let entry = shard.peek(&shard.hasher().key(slot, db, &key));
                let next = entry.and_then(|entry| shard.replay((slot, db), entry, from, &mut send));
                self.unfinished.extend(next.map(|next| (key, next)));
            } else if let Some(position) = self.position {
                self.position = shard.scan(slot, db, position, |entry| {
                    if !entry.kind.is_bytes() {
                        // Live changes may already have put some of the value's parts in the copy, in another
                        // order, so the key is removed first.
                        let _ = send(Change::Remove { db, key: entry.key, cause: Cause::Replaced });
                    }
                    let next = shard.replay((slot, db), entry, ReplayCursor::default(), &mut send);
                    self.unfinished.extend(next.map(|next| (entry.key.into(), next)));
                    go_on()
                });
            } else {
                self.db = databases_in(slot).find(|&next| next > db);
                self.position = Some(0);
            }
        }
        bytes.get()
    }

    /// Adds about `step_bytes` of the slot to the shard's part of a snapshot. Returns how many bytes it added.
    pub fn save(&mut self, shard: &mut Shard, step_bytes: u64) -> u64 {
        let slot = self.slot;
        let mut buffer = shard.sink.journal.take_snapshot_buffer();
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
