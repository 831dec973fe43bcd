//! Writes and deletes whole keys, for a command or to apply a change from the primary.

use super::Shard;
use crate::memory::Content;
use crate::retention::Lifetime;
use crate::shadow::Event;
use crate::{Cause, Change, ChangeSink, Key, Kind, OutOfMemory, WriteOptions, databases_in};

/// A cleared table of at most this many keys is freed at once. Larger ones are left to [`Shard::upkeep`].
const FREE_AT_ONCE_KEYS: usize = 256;

impl<S: ChangeSink> Shard<S> {
    /// Makes the key hold a string.
    #[inline]
    pub fn put(&mut self, key: &Key<'_>, value: &[u8], deadline_ms: Option<u64>) -> Result<(), OutOfMemory> {
        self.put_as(key, Kind::String, value, WriteOptions { deadline_ms, ..WriteOptions::default() })
    }

    /// Makes the key hold a value of a kind that is plain bytes.
    #[inline]
    pub fn put_as(
        &mut self,
        key: &Key<'_>,
        kind: Kind,
        value: &[u8],
        options: WriteOptions,
    ) -> Result<(), OutOfMemory> {
        debug_assert!(kind.is_bytes());
        let old = self.find(key);
        if let Some(old) = old {
            self.tracker.touch(&mut self.entries, old.0);
        }
        let mut before = Lifetime::default();
        let mut lifetime = Lifetime { deadline_ms: options.deadline_ms, retention: options.retention };
        if lifetime.has_retention() || self.may_renew(old) {
            let old_entry = old.map(|old| self.entries.get(old));
            before = old_entry.map(|old| old.lifetime()).unwrap_or_default();
            let starts_afresh = self.leads(key.slot) && old_entry.is_some_and(|old| !old.is_inheritable(self.now_ms));
            lifetime = self.lifetime_of_write(key, if starts_afresh { Lifetime::default() } else { before }, options);
        }
        let handle = self.store(key, old, kind, Content::Bytes(value), lifetime)?;
        if old.is_some() {
            self.report(key.slot, key.hash, |shard| Event::Write { entry: shard.summary(handle), is_new: false });
        }
        self.sink
            .emit(key.slot, Change::Put { db: key.db, key: key.bytes, kind, value, deadline_ms: lifetime.deadline_ms });
        self.emit_retention(key, before, lifetime);
        self.compact();
        Ok(())
    }

    /// Overwrites or extends the key's bytes, unless it is missing or holds no plain bytes. Zeros fill any gap.
    pub fn patch(&mut self, key: &Key<'_>, offset: usize, bytes: &[u8]) -> Result<(), OutOfMemory> {
        if let Some(old) = self.find(key)
            && let kind = self.entries.get(old).kind
            && kind.is_bytes()
        {
            self.rewrite(key, old, |entries| entries.patch(old, key, offset, bytes))?;
            self.sink.emit(key.slot, Change::Patch { db: key.db, key: key.bytes, kind, offset, bytes });
            self.compact();
        }
        Ok(())
    }

    /// Changes the key's deadline, if the shard has the key. That ends the key's own renewal.
    pub fn set_deadline(&mut self, key: &Key<'_>, deadline_ms: Option<u64>) -> Result<(), OutOfMemory> {
        if let Some(old) = self.find(key) {
            self.tracker.touch(&mut self.entries, old.0);
            let before = self.entries.get(old).lifetime();
            let retention =
                if self.leads(key.slot) { before.retention.without_key_renewal() } else { before.retention };
            let lifetime = Lifetime { deadline_ms, retention };
            self.rewrite(key, old, |entries| entries.set_lifetime(old, lifetime))?;
            self.sink.emit(key.slot, Change::Deadline { db: key.db, key: key.bytes, deadline_ms });
            self.emit_retention(key, before, lifetime);
            self.compact();
        }
        Ok(())
    }

    /// Deletes the key, and returns whether it existed.
    pub fn remove(&mut self, key: &Key<'_>, now_ms: u64) -> bool {
        self.sink.deleting(key);
        let Some(handle) = self.find(key) else {
            self.report(key.slot, key.hash, |_| Event::Delete);
            return false;
        };
        let is_live = !self.entries.get(handle).is_expired(now_ms);
        if is_live || self.leads(key.slot) {
            self.drop_entry(handle, if is_live { Cause::Deleted } else { Cause::Expired });
            self.compact();
        }
        is_live
    }

    /// Deletes the key if the shard has it, expired or not.
    pub fn discard(&mut self, key: &Key<'_>, cause: Cause) {
        if let Some(handle) = self.find(key) {
            self.drop_entry(handle, cause);
            self.compact();
        }
    }

    /// Deletes the slot's keys in one database, in constant time unless they have tags.
    pub fn clear(&mut self, slot: u16, db: u8) {
        self.sink.clearing(slot, db);
        let keys = self.index.discard(slot, db);
        if keys > 0 {
            self.tags.clear(slot, db);
            self.sink.emit(slot, Change::Clear { db });
            if keys <= FREE_AT_ONCE_KEYS {
                self.free_discarded();
            }
        }
    }

    /// Deletes the slot's keys in every database.
    pub fn clear_slot(&mut self, slot: u16) {
        databases_in(slot).for_each(|db| self.clear(slot, db));
    }

    /// Repeats a change that another shard emitted.
    pub fn apply(&mut self, slot: u16, change: Change<'_>) -> Result<(), OutOfMemory> {
        let hasher = self.hasher();
        let at = |db: u8, key| hasher.key(slot, db, key);
        match change {
            Change::Put { db, key, kind, value, deadline_ms } => {
                self.put_as(&at(db, key), kind, value, WriteOptions::keeping_ttl(deadline_ms))?
            }
            Change::Patch { db, key, offset, bytes, .. } => self.patch(&at(db, key), offset, bytes)?,
            Change::PutElement { db, key, kind, element } => {
                _ = self.edit_without_expiring(at(db, key), kind).put(&element)?
            }
            Change::RemoveElement { db, key, kind, id, cause } => {
                _ = self.edit_without_expiring(at(db, key), kind).remove_for(id, cause)
            }
            Change::RemoveRange { db, key, kind, first, last, .. } => {
                self.edit_without_expiring(at(db, key), kind).remove_between(first, last)
            }
            Change::Stream { db, key, change } => self.apply_to_stream(at(db, key), change)?,
            Change::Deadline { db, key, deadline_ms } => self.set_deadline(&at(db, key), deadline_ms)?,
            Change::Renew { db, key, element, deadline_ms } => {
                let key = at(db, key);
                match (self.find(&key), element) {
                    (Some(handle), None) => _ = self.move_deadline(&key, handle, deadline_ms, true)?,
                    (Some(handle), Some(id)) => self
                        .edit_without_expiring(key, self.entries.kind(handle))
                        .move_deadline(id, deadline_ms, true)?,
                    (None, _) => {}
                }
            }
            Change::Retain { db, key, retention } => self.set_retention(&at(db, key), retention)?,
            Change::Tag { db, key, tags } => self.set_tags(&at(db, key), tags),
            Change::Rename { db, key, to_db, to } => self.rename(&at(db, key), &at(to_db, to))?,
            Change::Remove { db, key, cause } => self.discard(&at(db, key), cause),
            Change::Clear { db } => self.clear(slot, db),
        }
        Ok(())
    }

    #[inline]
    fn emit_retention(&mut self, key: &Key<'_>, before: Lifetime, Lifetime { retention, .. }: Lifetime) {
        if retention != before.retention {
            self.sink.emit(key.slot, Change::Retain { db: key.db, key: key.bytes, retention });
        }
    }
}
