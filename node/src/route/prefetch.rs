//! Loads what commands will need before they run, so that their cache misses overlap each other and other work.
//!
//! A lookup goes from table to bucket to entry, and each address comes from the step before. So a table is loaded when its
//! command is prepared, its bucket a few commands later, and its entry a few commands before it runs.

use ringcache_proto::slot_of;
use ringcache_store::Key;

use super::Batch;
use crate::command::{Flags, Spec};

pub(super) const BUCKET_LAG: usize = 4;
/// A core keeps only so many loads in flight, and stalls on the next.
pub(crate) const ENTRY_LEAD: usize = 5;

/// A keyed command's row, and where its first key is.
#[derive(Clone, Copy)]
pub(crate) struct Prepared {
    pub(crate) spec: &'static Spec,
    pub(crate) slot: u16,
    db: u8,
    pub(super) hash: u64,
    element_hash: Option<u64>,
}

impl Prepared {
    #[inline]
    fn place(self) -> Key<'static> {
        Key { bytes: &[], slot: self.slot, db: self.db, hash: self.hash }
    }
}

impl Batch<'_> {
    #[inline]
    pub(crate) fn prepare(&mut self, spec: &'static Spec, args: &[impl AsRef<[u8]>], db: u8) -> Prepared {
        let first_key = spec.keys.first_of(args);
        let slot = slot_of(first_key);
        let shard = self.shard(slot);
        shard.sink.prefetch(slot, spec.flags.has(Flags::WRITE));
        shard.prefetch_table(slot, db);
        let (hasher, element) = (self.view.hasher, spec.element_at.and_then(|word| args.get(usize::from(word))));
        let element_hash = element.map(|name| hasher.hash(name.as_ref()));
        let command = Prepared { spec, slot, db, hash: hasher.hash(first_key), element_hash };
        self.advance(Some(command.place()));
        command
    }

    /// To be called once they are all prepared. The caller then [looks ahead](Self::look_ahead) as it runs them.
    #[inline]
    pub(crate) fn prefetch(&mut self, commands: impl Iterator<Item = Prepared> + Clone) {
        (0..BUCKET_LAG).for_each(|_| self.advance(None));
        // An element is a fourth step, so its entry cannot wait.
        let early =
            commands.clone().enumerate().filter(|(at, command)| *at < ENTRY_LEAD || command.element_hash.is_some());
        early.for_each(|(_, command)| self.look_ahead(command));
        for (command, hash) in commands.filter_map(|command| Some((command, command.element_hash?))) {
            self.shard(command.slot).prefetch_element(&command.place(), hash);
        }
    }

    /// For the command that is [`ENTRY_LEAD`] after the one about to run.
    #[inline]
    pub(crate) fn look_ahead(&mut self, command: Prepared) {
        self.shard(command.slot).prefetch_entry(&command.place());
    }

    #[inline]
    fn advance(&mut self, next: Option<Key<'static>>) {
        self.prepared += 1;
        if let Some(key) = std::mem::replace(&mut self.lagging[self.prepared % BUCKET_LAG], next) {
            self.shard(key.slot).prefetch_bucket(&key);
        }
    }
}
