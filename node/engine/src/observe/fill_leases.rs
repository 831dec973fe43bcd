//! Keeps the fill leases, which say who is loading a key's value and may store it.
//!
//! A lease keeps other clients from loading until its time is up, and lets its holder store until a write or a deletion
//! ends the lease. Leases are not replicated. Losing one, as in a failover, merely costs another load.

use std::collections::BTreeMap;

use ringcache_store::Tag;

use super::KeyId;

/// A lease takes roughly this much memory beyond its key and tags.
const OVERHEAD_BYTES: usize = 160;
/// A holder that has been slow to renew may still store for this long, if nobody has taken over.
const GRACE_MS: u64 = 60_000;

#[derive(Default)]
pub struct FillLeases {
    leases: BTreeMap<KeyId, FillLease>,
    bytes: usize,
    pub(super) max_bytes: usize,
    pub granted: u64,
}

pub struct FillLease {
    pub token: i64,
    /// Other clients wait until this time on the monotonic clock.
    pub until_ms: u64,
    /// The lease was granted in this epoch of the slot. It is invalid in any other, because the key may have changed on
    /// another node.
    pub epoch: u64,
    pub key: Box<[u8]>,
    /// The value will have these tags when it is stored.
    pub tags: Vec<Tag>,
}

impl FillLease {
    fn bytes(&self) -> usize {
        OVERHEAD_BYTES + self.key.len() + size_of_val(&*self.tags)
    }
}

impl FillLeases {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.leases.is_empty()
    }

    pub fn count(&self) -> usize {
        self.leases.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns the time until which other clients must wait for the key, if somebody holds its lease.
    pub fn held_until_ms(&self, key: KeyId, epoch: u64, now_ms: u64) -> Option<u64> {
        self.leases
            .get(&key)
            .filter(|lease| lease.epoch == epoch && lease.until_ms > now_ms)
            .map(|lease| lease.until_ms)
    }

    /// Returns the key's lease if it has this token and was granted in this epoch.
    pub fn get(&mut self, key: KeyId, epoch: u64, token: i64) -> Option<&mut FillLease> {
        self.leases.get_mut(&key).filter(|lease| lease.epoch == epoch && lease.token == token)
    }

    /// Replaces any other lease on the key. Returns false if there is no room.
    pub fn grant(&mut self, key: KeyId, lease: FillLease) -> bool {
        self.remove(key);
        let has_room = self.bytes + lease.bytes() <= self.max_bytes;
        if has_room {
            self.bytes += lease.bytes();
            self.granted += 1;
            self.leases.insert(key, lease);
        }
        has_room
    }

    pub(super) fn remove(&mut self, key: KeyId) -> bool {
        let Some(lease) = self.leases.remove(&key) else { return false };
        self.bytes -= lease.bytes();
        true
    }

    pub(super) fn select(&self, slot: u16, db: u8, is_wanted: impl Fn(&FillLease) -> bool) -> Vec<KeyId> {
        self.leases.range(KeyId::all_of(slot, db)).filter(|(_, lease)| is_wanted(lease)).map(|(&key, _)| key).collect()
    }

    pub(crate) fn forget_lapsed(&mut self, now_ms: u64) {
        let grace_ms = if self.bytes > self.max_bytes / 2 { 0 } else { GRACE_MS };
        let lapsed = self.leases.extract_if(.., |_, lease| lease.until_ms + grace_ms <= now_ms);
        self.bytes -= lapsed.map(|(_, lease)| lease.bytes()).sum::<usize>();
    }
}
