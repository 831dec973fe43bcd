//! Sets and looks up tags, by which keys can be found and deleted together.

use super::Shard;
use crate::policy::Residents;
use crate::{Change, ChangeSink, Key, Tag};

impl<S: ChangeSink> Shard<S> {
    /// Replaces the key's tags, if the shard has the key. They stay until the key is removed, whatever is written to
    /// it.
    pub fn set_tags(&mut self, key: &Key<'_>, tags: &[Tag]) {
        if self.find(key).is_some() {
            self.tags.set(key, tags);
            self.sink.emit(key.slot, Change::Tag { db: key.db, key: key.bytes, tags });
        }
    }

    /// Returns the slot's keys that have the tag, expired ones included.
    pub fn tagged(&self, slot: u16, db: u8, tag: Tag) -> Vec<Box<[u8]>> {
        let find = |hash: u64| self.index.table(slot, db)?.find(hash, |handle| self.entries.hash(handle.0) == hash);
        self.tags
            .keys(slot, db, tag)
            .into_iter()
            .filter_map(find)
            .map(|handle| self.entries.get(handle).key.into())
            .collect()
    }
}
