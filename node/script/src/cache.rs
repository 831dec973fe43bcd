//! Caches the scripts that a node knows by their SHA-1.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashMap;
use parking_lot::RwLock;
use ringcache_base::{Error, Result};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Script, Sha};

/// A cached script takes about this many bytes besides its text.
const OVERHEAD_BYTES: usize = 256;

/// Says how a script entered the cache. Scripts from `EVAL` are evicted first, since their senders have the text and
/// can send it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Eval,
    Load,
}

pub struct Cache {
    capacity_bytes: usize,
    contents: RwLock<Contents>,
}

#[derive(Default)]
struct Contents {
    entries: HashMap<Sha, Entry>,
    /// This finds a script by a fast hash of its text, so that `EVAL` need not compute the SHA-1. A collision causes
    /// only a miss.
    shas: HashMap<u64, Sha>,
    /// Each origin has an eviction queue, oldest first. A script that was loaded after an `EVAL` moves to the other
    /// queue when it reaches the front.
    queues: [VecDeque<Sha>; 2],
    bytes: usize,
}

struct Entry {
    script: Arc<Script>,
    origin: Origin,
    /// A script that has been used goes to the back of its queue instead of being evicted.
    was_used: AtomicBool,
}

impl Cache {
    pub fn new(max_memory: usize) -> Self {
        Self { capacity_bytes: (max_memory / 64).clamp(1 << 20, 32 << 20), contents: RwLock::default() }
    }

    pub fn get(&self, sha: Sha) -> Option<(Arc<Script>, Origin)> {
        self.contents.read().get(sha)
    }

    pub fn get_by_text(&self, text: &[u8]) -> Option<Arc<Script>> {
        let (hash, contents) = (xxh3_64(text), self.contents.read());
        let (script, _) = contents.get(*contents.shas.get(&hash)?)?;
        (*script.text == *text).then_some(script)
    }

    /// Reads a script, unless it is too large ever to be kept.
    pub fn parse(&self, text: &[u8]) -> Result<Script> {
        if cost(text) > self.capacity_bytes {
            let kib = self.capacity_bytes >> 10;
            return Err(Error::rejected(format!("ERR the script is larger than the script cache of {kib} KiB")));
        }
        Script::new(text)
    }

    pub fn insert(&self, script: Arc<Script>, origin: Origin) {
        let mut contents = self.contents.write();
        if let Some(entry) = contents.entries.get_mut(&script.sha) {
            entry.origin = entry.origin.max(origin);
            return;
        }
        let bytes = cost(&script.text);
        while contents.bytes + bytes > self.capacity_bytes {
            if !contents.evict(Origin::Eval) && (origin == Origin::Eval || !contents.evict(Origin::Load)) {
                return;
            }
        }
        contents.bytes += bytes;
        contents.shas.insert(xxh3_64(&script.text), script.sha);
        contents.queues[origin as usize].push_back(script.sha);
        contents.entries.insert(script.sha, Entry { script, origin, was_used: AtomicBool::new(false) });
    }

    pub fn clear(&self) {
        let _freed_after_unlocking = std::mem::take(&mut *self.contents.write());
    }
}

impl Contents {
    fn get(&self, sha: Sha) -> Option<(Arc<Script>, Origin)> {
        let entry = self.entries.get(&sha)?;
        entry.was_used.store(true, Ordering::Relaxed);
        Some((entry.script.clone(), entry.origin))
    }

    /// Evicts one script of this origin, if there is one.
    fn evict(&mut self, origin: Origin) -> bool {
        while let Some(sha) = self.queues[origin as usize].pop_front() {
            let entry = &self.entries[&sha];
            if entry.origin != origin || entry.was_used.swap(false, Ordering::Relaxed) {
                self.queues[entry.origin as usize].push_back(sha);
                continue;
            }
            self.bytes -= cost(&entry.script.text);
            self.shas.remove(&xxh3_64(&entry.script.text));
            self.entries.remove(&sha);
            return true;
        }
        false
    }
}

fn cost(text: &[u8]) -> usize {
    text.len() + OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Adds a script so large that four of them fill the smallest cache.
    fn add(cache: &Cache, name: u8, origin: Origin) -> Sha {
        let script = Arc::new(Script::new(&vec![name; 250_000]).unwrap());
        cache.insert(script.clone(), origin);
        script.sha
    }

    #[test]
    fn evaluated_scripts_never_push_out_loaded_ones() {
        let cache = Cache::new(0);
        add(&cache, 0, Origin::Eval);
        let loaded = [0, 1, 2].map(|name| add(&cache, name, Origin::Load));
        let evaluated = [3, 4, 5].map(|name| add(&cache, name, Origin::Eval));
        assert_eq!(evaluated.map(|sha| cache.get(sha).is_some()), [false, false, true]);
        add(&cache, 6, Origin::Load);
        let late = add(&cache, 7, Origin::Eval);
        assert!(cache.get(late).is_none());
        assert!(loaded.iter().all(|&sha| cache.get(sha).is_some()));
    }

    #[test]
    fn a_script_in_use_outlives_newer_ones() {
        let cache = Cache::new(0);
        let busy = add(&cache, 0, Origin::Load);
        for name in 1..20 {
            add(&cache, name, Origin::Load);
            assert!(cache.get(busy).is_some());
            assert!(cache.contents.read().bytes <= cache.capacity_bytes);
        }
    }
}
