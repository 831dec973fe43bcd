//! Copies of hot keys, inside the process.
//!
//! A hot key gets an empty entry, and then a task, its keeper, reads it with tracking on and fills that entry. An
//! invalidation removes the entry, and a keeper fills only its own. So this interleaving leaves no stale copy:
//!
//! 1. The node runs the keeper's read.
//! 2. It runs someone's write, and sends the invalidation.
//! 3. The invalidation is handled first, and removes the entry.
//! 4. The keeper gets the old value, and has nowhere to put it.

mod sketch;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashbrown::DefaultHashBuilder;
use parking_lot::RwLock;
use quick_cache::{Equivalent, Weighter};
use ringcache_proto::v1::Invalidation;
use tokio::task::JoinHandle;
use tokio_util::task::AbortOnDropHandle;

use self::sketch::Sketch;
use crate::Ttl;
use crate::link::Listener;

const SHARDS: usize = 8;
/// What an entry and its keeper's task cost beyond key and value, roughly.
const ENTRY_OVERHEAD_BYTES: usize = 1536;
/// A longer key is never copied, so a long argument of a write need not be looked up.
const MAX_KEY_BYTES: usize = 1024;

type Table = quick_cache::unsync::Cache<Name, Entry, Weigher>;

pub(crate) struct Local {
    shards: [RwLock<Table>; SHARDS],
    hasher: DefaultHashBuilder,
    sketch: Sketch,
    /// Whether there has ever been an entry.
    is_used: AtomicBool,
    next_id: AtomicU64,
    pub(crate) max_entry_bytes: usize,
    pub(crate) max_age: Duration,
    pub(crate) spreads_hot_reads: bool,
}

/// A database and a key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Name(pub(crate) u8, pub(crate) Bytes);

#[derive(Clone, Copy, Hash)]
struct NameRef<'a>(u8, &'a [u8]);

struct Entry {
    keeper: Arc<Keeper>,
    snapshot: Option<Snapshot>,
}

struct Keeper {
    id: u64,
    /// Since the key was last read from its node.
    hits: AtomicU32,
    _task: AbortOnDropHandle<()>,
}

pub(crate) struct Snapshot {
    /// `None` if the key is missing.
    pub(crate) value: Option<Bytes>,
    pub(crate) expires_at: Option<Instant>,
    pub(crate) good_until: Instant,
}

pub(crate) enum Lookup {
    Hit(Option<(Bytes, Ttl)>),
    Miss { is_hot: bool },
}

#[derive(Clone)]
struct Weigher;

impl Local {
    pub(crate) fn new(max_bytes: usize, max_age: Duration, spreads_hot_reads: bool) -> Self {
        let shard_bytes = max_bytes / SHARDS;
        let table = || Table::with_weighter(shard_bytes as u64, Weigher);
        Self {
            shards: std::array::from_fn(|_| RwLock::new(table())),
            hasher: DefaultHashBuilder::default(),
            sketch: Sketch::new(),
            is_used: AtomicBool::new(false),
            next_id: AtomicU64::new(0),
            max_entry_bytes: shard_bytes / 2,
            max_age,
            spreads_hot_reads,
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.read().weight()).sum()
    }

    /// Returns the key's copy, or counts a miss. If the miss makes the key hot, it gets an entry, and `spawn_keeper` is
    /// called with the entry's name and id.
    pub(crate) fn look_up(&self, db: u8, key: &[u8], spawn_keeper: impl FnOnce(Name, u64) -> JoinHandle<()>) -> Lookup {
        let (name, now) = (NameRef(db, key), Instant::now());
        if self.is_used.load(Relaxed)
            && let Some(Entry { keeper, snapshot }) = self.shard(name).read().get(&name)
        {
            let Some(Snapshot { value, expires_at, .. }) = snapshot.as_ref().filter(|it| now < it.good_until) else {
                return Lookup::Miss { is_hot: true };
            };
            keeper.hits.fetch_add(1, Relaxed);
            let ttl = expires_at.map_or(Ttl::Persistent, |time| Ttl::Expires(time - now));
            return Lookup::Hit(value.clone().map(|value| (value, ttl)));
        }
        let is_hot = self.sketch.count(self.hasher.hash_one(name), now);
        if is_hot && key.len() <= MAX_KEY_BYTES && self.fits(key, None) {
            let (mut table, id) = (self.shard(name).write(), self.next_id.fetch_add(1, Relaxed));
            self.is_used.store(true, SeqCst);
            if table.peek(&name).is_none() {
                let name = Name(name.0, Bytes::copy_from_slice(key));
                let task = AbortOnDropHandle::new(spawn_keeper(name.clone(), id));
                let keeper = Arc::new(Keeper { id, hits: AtomicU32::new(0), _task: task });
                table.insert(name, Entry { keeper, snapshot: None });
            }
        }
        Lookup::Miss { is_hot }
    }

    /// Returns the hits since the keeper last asked, or `None` if its entry has gone. After the keeper's first read, an
    /// entry with no hits is removed.
    pub(crate) fn take_hits(&self, name: &Name, id: u64, is_first: bool) -> Option<u32> {
        let mut table = self.shard(name.borrowed()).write();
        let hits = table.peek(name).filter(|entry| entry.keeper.id == id)?.keeper.hits.swap(0, Relaxed);
        if hits == 0 && !is_first {
            table.remove(name);
            return None;
        }
        Some(hits)
    }

    /// Stores what a keeper has read, unless its entry has been removed or replaced meanwhile.
    pub(crate) fn fill(&self, name: &Name, id: u64, snapshot: Option<Snapshot>) {
        let mut table = self.shard(name.borrowed()).write();
        if let Some(keeper) = table.peek(name).map(|entry| entry.keeper.clone()).filter(|keeper| keeper.id == id) {
            table.insert(name.clone(), Entry { keeper, snapshot });
        }
    }

    /// Drops what a write of this client's may have changed. The node says so too, but perhaps only after its reply.
    pub(crate) fn note_write(&self, db: u8, words: &[Bytes]) {
        let Some((name, args)) = words.split_first().filter(|_| self.is_used.load(SeqCst)) else { return };
        let starts = |start: &str| name.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes()));
        if starts("FLUSH") || starts("INVALIDATE.") {
            return self.invalidate_all();
        }
        args.iter().filter(|arg| arg.len() <= MAX_KEY_BYTES).for_each(|key| self.remove(NameRef(db, key)));
    }

    fn remove(&self, name: NameRef<'_>) {
        let shard = self.shard(name);
        if shard.read().peek(&name).is_some() {
            shard.write().remove(&name);
        }
    }

    pub(crate) fn fits(&self, key: &[u8], value: Option<&Bytes>) -> bool {
        weight(key, value) <= self.max_entry_bytes
    }

    fn shard(&self, name: NameRef<'_>) -> &RwLock<Table> {
        &self.shards[self.hasher.hash_one(name) as usize % SHARDS]
    }
}

impl Listener for Local {
    fn invalidate(&self, invalidation: &Invalidation) {
        self.remove(NameRef(invalidation.database as u8, &invalidation.key));
    }

    fn invalidate_all(&self) {
        self.shards.iter().for_each(|shard| shard.write().clear());
    }
}

impl std::fmt::Debug for Local {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Local").field("bytes", &self.bytes()).finish_non_exhaustive()
    }
}

impl Name {
    fn borrowed(&self) -> NameRef<'_> {
        NameRef(self.0, &self.1)
    }
}

impl Equivalent<Name> for NameRef<'_> {
    fn equivalent(&self, name: &Name) -> bool {
        self.0 == name.0 && self.1 == name.1
    }
}

impl Weighter<Name, Entry> for Weigher {
    fn weight(&self, name: &Name, entry: &Entry) -> u64 {
        weight(&name.1, entry.snapshot.as_ref().and_then(|snapshot| snapshot.value.as_ref())) as u64
    }
}

fn weight(key: &[u8], value: Option<&Bytes>) -> usize {
    ENTRY_OVERHEAD_BYTES + key.len() + value.map_or(0, Bytes::len)
}
