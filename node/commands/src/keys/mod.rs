//! Commands on keys of any type, and on the fill leases and locks that are kept by key.

pub(super) mod basics;
pub(super) mod copies;
pub(super) mod expiry;
pub(super) mod exports;
pub(super) mod hot_keys;
pub(super) mod invalidation;
pub(super) mod leases;
pub(super) mod locks;
pub(super) mod moves;
pub(super) mod object;
pub(super) mod retention;
pub(super) mod scan;
