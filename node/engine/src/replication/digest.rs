//! A fingerprint of this node's copy of a slot, to compare with the other copies.

use ringcache_cluster::Position;
use ringcache_store::Change;
use xxhash_rust::xxh3::xxh3_64;

use crate::copies::Role;
use crate::cursor::Cursor;
use crate::keyspace::Keyspace;
use crate::sink::Shard;

/// Requests get a turn after this much.
const STEP_BYTES: u64 = 256 << 10;

/// The same for equal data, in whatever order it was written. `None` if there is no whole copy here, or if the slot
/// changed while it was read.
pub async fn digest(keyspace: &Keyspace, slot: u16) -> Option<(Position, u64)> {
    let (mut cursor, mut sum, mut encoded) = (Cursor::new(slot), 0u64, Vec::new());
    let position = position_of(&keyspace.lock_slot(slot), slot)?;
    loop {
        let mut bytes: u64 = 0;
        let add = |change: Change<'_>| {
            // How much a key has been used is known only to its primary.
            if !matches!(change, Change::Retain { .. }) {
                encoded.clear();
                change.encode(&mut encoded, &mut None);
                (sum, bytes) = (sum.wrapping_add(xxh3_64(&encoded)), bytes + encoded.len() as u64);
            }
            bytes
        };
        {
            let shard = keyspace.lock_slot(slot);
            position_of(&shard, slot).filter(|&now| now == position)?;
            cursor.advance(&shard, STEP_BYTES, add);
        }
        if cursor.is_finished() {
            return Some((position, sum));
        }
        tokio::task::yield_now().await;
    }
}

fn position_of(shard: &Shard, slot: u16) -> Option<Position> {
    let copy = shard.sink.copies.get(slot);
    (copy.is_whole && !matches!(copy.role, Role::Absent | Role::Kept)).then_some(copy.position)
}
