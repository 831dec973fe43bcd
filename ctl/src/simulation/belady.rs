//! Belady's rule: evict the entry whose next read is furthest off.
//!
//! Among caches that store every miss, none does better on entries of one size. On mixed sizes, a policy that prefers
//! small entries can.

use std::collections::BTreeSet;

const NEVER: u32 = u32::MAX;

pub(super) fn hits(keys: &[u32], distinct: usize, size: &dyn Fn(usize) -> usize, room: usize) -> usize {
    let (mut next_reads, mut upcoming) = (vec![NEVER; keys.len()], vec![NEVER; distinct]);
    for (index, &key) in keys.iter().enumerate().rev() {
        next_reads[index] = std::mem::replace(&mut upcoming[key as usize], index as u32);
    }
    // Each entry is its next read, its key and its size.
    let (mut cache, mut used, mut hits) = (BTreeSet::<(u32, u32, usize)>::new(), 0, 0);
    for (index, (&key, next_read)) in keys.iter().zip(next_reads).enumerate() {
        if let Some(&(_, _, bytes)) = cache.first().filter(|entry| entry.0 == index as u32) {
            cache.pop_first();
            cache.insert((next_read, key, bytes));
            hits += 1;
        } else if size(index) <= room {
            used += size(index);
            while used > room {
                used -= cache.pop_last().map_or(0, |(_, _, bytes)| bytes);
            }
            cache.insert((next_read, key, size(index)));
        }
    }
    hits
}
