//! The counters that a shard keeps of its lookups, expiries and evictions.

/// A shard's totals since it was created. Expiries and evictions are counted only in led slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub expired_elements: u64,
    pub evicted: u64,
    pub evicted_elements: u64,
}
