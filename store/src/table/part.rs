//! One part of a table: an open-addressed array of cache-line buckets that covers one range of positions.
//!
//! A lookup reads one line of the table and then, almost always, only the right entry. Unlike a general-purpose map, it
//! can prefetch that line and has a stable scan order.

use prefetch_index::prefetch_index;

use super::HashOf;
use crate::memory::Handle;

/// How many keys a bucket has room for.
const WAYS: usize = 12;
/// A part grows or shrinks when its mean number of keys in a bucket passes one of these.
const MAX_LOAD: usize = 10;
const MIN_LOAD: usize = 2;
/// This limit bounds a resize to 2,560 keys.
const MAX_BUCKETS: usize = 256;
/// Past this depth, the remaining bits of a position no longer tell `MAX_BUCKETS` buckets apart.
const MAX_DEPTH: u8 = 24;
const EMPTY: u8 = 0;
/// The byte of `Bucket::fingerprints` that counts the keys that found the bucket full and went on to the next. Once it
/// reaches its maximum, it stays there.
const OVERFLOW_COUNT: usize = WAYS;

#[derive(Clone, Default)]
#[repr(C, align(64))]
struct Bucket {
    fingerprints: [u8; 16],
    handles: [Handle; WAYS],
}

const _: () = assert!(size_of::<Bucket>() == 64);

impl Bucket {
    /// Returns a bit for each way that has this fingerprint. It compiles to one vector comparison.
    #[inline]
    fn matching(&self, fingerprint: u8) -> u32 {
        let bits = self
            .fingerprints
            .iter()
            .enumerate()
            .fold(0u16, |bits, (way, &found)| bits | u16::from(found == fingerprint) << way);
        u32::from(bits) & ((1 << WAYS) - 1)
    }

    fn handles(&self) -> impl Iterator<Item = Handle> {
        self.handles
            .iter()
            .zip(self.fingerprints)
            .filter(|&(_, fingerprint)| fingerprint != EMPTY)
            .map(|(&handle, _)| handle)
    }
}

#[derive(Default)]
pub(super) struct Part {
    /// The number of buckets is a power of two, or zero.
    buckets: Box<[Bucket]>,
    /// The part covers the positions whose first `depth` bits are those of `start`.
    start: u32,
    len: u16,
    depth: u8,
}

#[inline]
pub(super) fn position(hash: u64) -> u32 {
    (hash >> 32) as u32
}

#[inline]
fn fingerprint(hash: u64) -> u8 {
    (hash as u8).max(1)
}

impl Part {
    pub(super) fn start(&self) -> u32 {
        self.start
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.buckets)
    }

    pub(super) fn is_full(&self) -> bool {
        usize::from(self.len) >= self.buckets.len() * MAX_LOAD
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        prefetch_index(&*self.buckets, self.home(position(hash)));
    }

    #[inline]
    pub(super) fn find(&self, hash: u64, matches: impl FnMut(Handle) -> bool) -> Option<Handle> {
        self.locate(hash, matches).map(|(bucket, way)| self.buckets[bucket].handles[way])
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: u64, handle: Handle) {
        for index in self.probe(position(hash)) {
            let bucket = &mut self.buckets[index];
            let way = bucket.matching(EMPTY).trailing_zeros() as usize;
            if way < WAYS {
                bucket.fingerprints[way] = fingerprint(hash);
                bucket.handles[way] = handle;
                self.len += 1;
                return;
            }
            bucket.fingerprints[OVERFLOW_COUNT] = bucket.fingerprints[OVERFLOW_COUNT].saturating_add(1);
        }
        unreachable!("a part grows before it fills");
    }

    #[inline]
    pub(super) fn replace(&mut self, hash: u64, old: Handle, new: Handle) -> bool {
        let Some((bucket, way)) = self.locate(hash, |found| found == old) else { return false };
        self.buckets[bucket].handles[way] = new;
        true
    }

    pub(super) fn remove(&mut self, hash: u64, handle: Handle) -> bool {
        let Some((found_in, way)) = self.locate(hash, |found| found == handle) else { return false };
        self.buckets[found_in].fingerprints[way] = EMPTY;
        self.len -= 1;
        for index in self.probe(position(hash)).take_while(|&index| index != found_in) {
            let overflow_count = &mut self.buckets[index].fingerprints[OVERFLOW_COUNT];
            *overflow_count -= u8::from(*overflow_count != u8::MAX);
        }
        true
    }

    /// Makes room by doubling. At the size limit it splits instead, and returns a new part with the upper half of its
    /// range.
    #[cold]
    pub(super) fn grow(&mut self, hash_of: &impl HashOf) -> Option<Self> {
        let mut keys = self.take_keys(hash_of);
        if keys.len() < MAX_BUCKETS * MAX_LOAD || self.depth == MAX_DEPTH {
            self.refill(&keys);
            return None;
        }
        self.depth += 1;
        let mut upper = Self { start: self.start | 1 << (32 - self.depth), depth: self.depth, ..Self::default() };
        let upper_keys: Vec<(u64, Handle)> = keys.extract_if(.., |(hash, _)| position(*hash) >= upper.start).collect();
        self.refill(&keys);
        upper.refill(&upper_keys);
        Some(upper)
    }

    pub(super) fn shrink_if_sparse(&mut self, hash_of: &impl HashOf) {
        if self.len == 0 {
            self.buckets = Box::default();
        } else if self.buckets.len() > 1 && usize::from(self.len) < self.buckets.len() * MIN_LOAD {
            let keys = self.take_keys(hash_of);
            self.refill(&keys);
        }
    }

    pub(super) fn drain(&mut self) -> Vec<Handle> {
        let mut handles: Vec<Handle> = Vec::with_capacity(self.len.into());
        handles.extend(self.handles());
        self.buckets = Box::default();
        self.len = 0;
        handles
    }

    pub(super) fn handles(&self) -> impl Iterator<Item = Handle> {
        self.buckets.iter().flat_map(Bucket::handles)
    }

    /// Lists the keys from `from` to the end of its home bucket's range, and returns the position after that range.
    pub(super) fn scan(&self, from: u32, hash_of: &impl HashOf, found: &mut Vec<(u32, Handle)>) -> Option<u32> {
        let width: u64 = (1 << (32 - self.depth)) / self.buckets.len().max(1) as u64;
        let range = u64::from(from)..(u64::from(from) / width + 1) * width;
        for bucket in self.probe(from).map(|index| &self.buckets[index]) {
            bucket.handles().for_each(|handle| hash_of.prefetch_hash(handle));
            let keys = bucket.handles().map(|handle| (position(hash_of.hash_of(handle)), handle));
            found.extend(keys.filter(|&(position, _)| range.contains(&position.into())));
            if bucket.fingerprints[OVERFLOW_COUNT] == 0 {
                break;
            }
        }
        found.sort_unstable_by_key(|&(position, _)| position);
        u32::try_from(range.end).ok()
    }

    fn take_keys(&mut self, hash_of: &impl HashOf) -> Vec<(u64, Handle)> {
        let handles = self.drain();
        handles.iter().for_each(|&handle| hash_of.prefetch_hash(handle));
        handles.into_iter().map(|handle| (hash_of.hash_of(handle), handle)).collect()
    }

    /// Fills an empty part, leaving room for at least one more key.
    fn refill(&mut self, keys: &[(u64, Handle)]) {
        self.buckets = vec![Bucket::default(); (keys.len() / MAX_LOAD + 1).next_power_of_two()].into();
        keys.iter().for_each(|&(hash, handle)| self.insert(hash, handle));
    }

    #[inline]
    fn locate(&self, hash: u64, mut matches: impl FnMut(Handle) -> bool) -> Option<(usize, usize)> {
        for index in self.probe(position(hash)) {
            let bucket = &self.buckets[index];
            let mut ways = bucket.matching(fingerprint(hash));
            while ways != 0 {
                let way = ways.trailing_zeros() as usize;
                if matches(bucket.handles[way]) {
                    return Some((index, way));
                }
                ways &= ways - 1;
            }
            if bucket.fingerprints[OVERFLOW_COUNT] == 0 {
                break;
            }
        }
        None
    }

    /// Returns the index of every bucket, starting from a position's home.
    #[inline]
    fn probe(&self, position: u32) -> impl Iterator<Item = usize> + use<> {
        let (home, count) = (self.home(position), self.buckets.len());
        (home..home + count).map(move |index| index & (count - 1))
    }

    /// Returns the bucket in which a key at this position is looked for first.
    #[inline]
    fn home(&self, position: u32) -> usize {
        ((u64::from(position << self.depth) * self.buckets.len() as u64) >> 32) as usize
    }
}
