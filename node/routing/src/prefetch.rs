//! Loads what commands will need before they run, so that their cache misses overlap each other and other work.
//!
//! A lookup goes from table to bucket to entry, and each address comes from the step before. So a table is loaded when its
//! command is prepared, its bucket a few commands later, and its entry a few commands before it runs.

use ringcache_cluster::View;
use ringcache_commands::{Flags, Spec};
use ringcache_engine::HeldShard;

use ringcache_store::Key;

const BUCKET_LAG: usize = 4;
/// An entry is loaded this many commands before it is needed. A core keeps only so many loads in flight, and stalls on
/// the next.
pub(crate) const ENTRY_LEAD: usize = 5;

/// Holds a keyed command's row in the command table, and where its first key is.
#[derive(Clone, Copy)]
pub struct Prepared {
    pub spec: &'static Spec,
    pub slot: u16,
    db: u8,
    /// The slot was found by this version of the layout.
    layout_version: u64,
    pub(crate) hash: u64,
    element_hash: Option<u64>,
}

impl Prepared {
    #[inline]
    pub fn new(spec: &'static Spec, args: &[impl AsRef<[u8]>], db: u8, view: &View) -> Self {
        let Key { slot, hash, .. } = view.key(db, spec.keys.first_of(args));
        let element = spec.element_at.and_then(|word| args.get(usize::from(word)));
        let element_hash = element.map(|name| view.hasher.hash(name.as_ref()));
        Self { spec, slot, db, layout_version: view.layout.version, hash, element_hash }
    }

    /// Finds the slot again if the database or its placement has changed since, as after a `SELECT` in the same pipeline.
    #[inline]
    pub(crate) fn refreshed(self, args: &[&[u8]], db: u8, view: &View) -> Self {
        if self.db == db && self.layout_version == view.layout.version {
            self
        } else {
            Self::new(self.spec, args, db, view)
        }
    }

    /// Loads the command's entry. It is called [`ENTRY_LEAD`] commands before this one runs.
    #[inline]
    pub(crate) fn prefetch_entry(self, shards: &mut HeldShard<'_>) {
        shards.lock(self.slot).prefetch_entry(&self.hashed_key());
    }

    #[inline]
    fn hashed_key(self) -> Key<'static> {
        Key { bytes: &[], slot: self.slot, db: self.db, hash: self.hash }
    }
}

/// Loads tables and buckets while a batch's commands are being prepared.
#[derive(Default)]
pub(crate) struct Prefetcher {
    /// The buckets of these latest commands have yet to be loaded.
    lagging: [Option<Key<'static>>; BUCKET_LAG],
    added: usize,
}

impl Prefetcher {
    #[inline]
    pub(crate) fn add(&mut self, command: Prepared, shards: &mut HeldShard<'_>) {
        let shard = shards.lock(command.slot);
        shard.sink.copies.prefetch(command.slot, command.spec.flags.contains(Flags::WRITE));
        shard.prefetch_table(command.slot, command.db);
        self.advance(Some(command.hashed_key()), shards);
    }

    /// Loads the remaining buckets and the first entries. `commands` must be all the commands that were added. The
    /// caller loads the other entries as it runs the commands.
    #[inline]
    pub(crate) fn finish(mut self, commands: impl Iterator<Item = Prepared> + Clone, shards: &mut HeldShard<'_>) {
        (0..BUCKET_LAG).for_each(|_| self.advance(None, shards));
        // An element's address comes from its entry, so the entry of a command on an element is loaded now.
        let early =
            commands.clone().enumerate().filter(|(at, command)| *at < ENTRY_LEAD || command.element_hash.is_some());
        early.for_each(|(_, command)| command.prefetch_entry(shards));
        for (command, hash) in commands.filter_map(|command| Some((command, command.element_hash?))) {
            shards.lock(command.slot).prefetch_element(&command.hashed_key(), hash);
        }
    }

    #[inline]
    fn advance(&mut self, next: Option<Key<'static>>, shards: &mut HeldShard<'_>) {
        self.added += 1;
        if let Some(key) = std::mem::replace(&mut self.lagging[self.added % BUCKET_LAG], next) {
            shards.lock(key.slot).prefetch_bucket(&key);
        }
    }
}
