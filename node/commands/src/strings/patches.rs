//! Updates of a value that is plain bytes. A patch stores and replicates only the bytes that change.

use ringcache_base::{Error, Result};
use ringcache_store::sketch::{Draft, MAX_SKETCH_BYTES, Patch};
use ringcache_store::{Kind, WriteOptions};

use crate::handler::Call;

/// About what a patch takes in the change stream, beyond its key and its bytes.
const PATCH_OVERHEAD_BYTES: usize = 16;

const _: () = assert!(MAX_SKETCH_BYTES <= ringcache_store::MAX_VALUE_BYTES);

/// An owned copy of a draft's changes. It does not borrow the stored value, so it can be applied to that value.
pub(crate) struct Patches {
    old_len: usize,
    patches: Vec<Patch>,
}

impl Patches {
    /// Collects a draft's changes. Two patches are joined if the bytes between them cost less than a second patch
    /// would. So however many items a command has, it replicates little more than the whole value.
    pub(crate) fn of(draft: &Draft<'_>, key: &[u8]) -> Self {
        Self { old_len: draft.size() - draft.growth(), patches: draft.patches(key.len() + PATCH_OVERHEAD_BYTES) }
    }

    pub(crate) fn store(&self, call: &mut Call<'_, '_>, kind: Kind) -> Result {
        let Some((farthest, others)) = self.patches.split_first() else { return Ok(()) };
        write_at(call, kind, self.old_len, farthest.offset, &farthest.bytes)?;
        let (shard, key) = call.key();
        Ok(others.iter().try_for_each(|patch| shard.patch(&key, patch.offset, &patch.bytes))?)
    }
}

/// Writes into the first key, which the command has looked up, and creates it if need be. Returns its new length.
pub(crate) fn write_at(
    call: &mut Call<'_, '_>,
    kind: Kind,
    old_len: usize,
    offset: usize,
    bytes: &[u8],
) -> Result<usize> {
    let len = old_len.max(offset.saturating_add(bytes.len()));
    reserve_growth(call, old_len, len)?;
    let (shard, key) = call.key();
    if old_len == 0 && shard.peek(&key).is_none() {
        shard.put_as(&key, kind, if offset == 0 { bytes } else { &[] }, WriteOptions::default())?;
        if offset == 0 {
            return Ok(len);
        }
    }
    shard.patch(&key, offset, bytes)?;
    Ok(len)
}

/// Rewrites the first key, which the command has looked up, and keeps its deadline.
pub(crate) fn replace(call: &mut Call<'_, '_>, kind: Kind, value: &[u8]) -> Result {
    let (old_len, deadline_ms) = call.peek(1).map_or((0, None), |old| (old.value.len(), old.deadline_ms));
    reserve_growth(call, old_len, value.len())?;
    let (shard, key) = call.key();
    Ok(shard.put_as(&key, kind, value, WriteOptions::keeping_ttl(deadline_ms))?)
}

fn reserve_growth(call: &mut Call<'_, '_>, old_len: usize, len: usize) -> Result {
    if len > call.limits().value_bytes {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    if len > old_len { call.reserve(len - old_len) } else { Ok(()) }
}
