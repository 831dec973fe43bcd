//! Keeps locks from depending on wall clocks.
//!
//! A lock is a key with a deadline, and a deadline is a time on its primary's wall clock. So each copy also notes when the
//! lock's lease ends by its own monotonic clock. A follower counts from when it hears of the lease, which is never too early.
//! The deadline is set again from that whenever the slot gets a new primary, or the primary's wall clock jumps.

use ringcache_base::clock::{self, Millis, Now};
use ringcache_cluster::Level;
use ringcache_store::{Key, Kind};

use crate::lock_leases::LockKey;
use crate::record::Record;
use crate::sink::Shard;

/// A smaller change in the difference between the two clocks does not count as a jump.
const MIN_JUMP_MS: u64 = 50;

/// Notes that the lock at this key, in a led slot, has just been granted or renewed, and tells the followers.
pub fn start_lease(shard: &mut Shard, key: &Key<'_>, lease_ms: u64) {
    let lock = (key.slot, key.db, key.bytes);
    note_lease(shard, lock, clock::monotonic().saturating_add(lease_ms));
    tell_followers(shard, lock, lease_ms);
}

/// Sets the deadlines of the led locks again if the wall clock has jumped. Whoever may find keys expired at this time calls
/// this first.
#[inline]
pub fn follow_wall_clock(shard: &mut Shard, now: Now) {
    let leases = &mut shard.sink.lock_leases;
    if !leases.is_empty()
        && let offset_ms = now.unix_ms.wrapping_sub(now.monotonic_ms)
        && offset_ms.wrapping_sub(leases.wall_offset_ms).cast_signed().unsigned_abs() >= MIN_JUMP_MS
    {
        leases.wall_offset_ms = offset_ms;
        set_deadlines(shard, (0, u16::MAX), now);
    }
}

pub(crate) fn note_lease(shard: &mut Shard, key: LockKey<'_>, ends_at: Millis) {
    shard.sink.lock_leases.set(key, ends_at);
    if shard.sink.lock_leases.needs_cleaning() {
        forget_some_ended(shard);
    }
}

/// Looks at a bounded number of leases, and forgets those whose locks are gone.
pub(crate) fn forget_some_ended(shard: &mut Shard) {
    let mut leases = std::mem::take(&mut shard.sink.lock_leases);
    leases.clean_some(|key| is_lock(shard, key));
    shard.sink.lock_leases = leases;
}

/// Returns a record for each of the slot's locks, for a follower whose copy has just become whole.
pub(crate) fn lease_records(shard: &Shard, slot: u16, now: Millis) -> impl Iterator<Item = Record<'_>> {
    let leases = shard.sink.lock_leases.of_slots(slot, slot);
    leases
        .filter(|&(key, _)| shard.sink.level >= Level::SECOND && is_lock(shard, key))
        .map(move |((_, db, key), ends_at)| Record::LockLease { db, key, remaining_ms: ends_at.saturating_sub(now) })
}

/// Gives the locks of the led slots from `first` to `last` the deadlines that their leases have by this wall clock.
#[cold]
pub(crate) fn set_deadlines(shard: &mut Shard, (first, last): (u16, u16), now: Now) {
    let leases = std::mem::take(&mut shard.sink.lock_leases);
    shard.sink.observers.begin_command("");
    for (lock @ (slot, db, key), ends_at) in leases.of_slots(first, last) {
        if shard.leads(slot) && is_lock(shard, lock) {
            let remaining_ms = ends_at.saturating_sub(now.monotonic_ms);
            // A lock always has a deadline, so changing it takes no memory and cannot fail.
            let _ =
                shard.set_deadline(&shard.hasher().key(slot, db, key), Some(now.unix_ms.saturating_add(remaining_ms)));
            tell_followers(shard, lock, remaining_ms);
        }
    }
    shard.sink.lock_leases = leases;
}

fn is_lock(shard: &Shard, (slot, db, key): LockKey<'_>) -> bool {
    shard.peek(&shard.hasher().key(slot, db, key)).is_some_and(|entry| entry.kind == Kind::Lock)
}

/// This must follow every change to a lock, which makes the followers forget its last lease.
fn tell_followers(shard: &mut Shard, (slot, db, key): LockKey<'_>, remaining_ms: u64) {
    if shard.sink.level >= Level::SECOND {
        shard.sink.copies.feed(slot, Record::LockLease { db, key, remaining_ms });
    }
}
