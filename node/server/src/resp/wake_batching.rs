//! Batches a thread's wake-ups, much as a network card coalesces interrupts.
//!
//! With many clients that each send one request at a time, a thread that keeps up is woken for nearly every request,
//! and waking costs more than the request. So while that is the load, a thread that runs out of work naps briefly
//! instead of waiting on its sockets, and then finds several requests at once. A few clients, light traffic and a
//! thread that is falling behind never cause a nap.
//!
//! Waking a client costs the node too, so pipelines that arrive together are answered together.

use std::cell::Cell;
use std::task::Poll;
use std::time::Duration;

use ringcache_base::clock::{self, Millis};

/// The kernel's timer slack about doubles this.
const NAP: Duration = Duration::from_micros(40);
/// A thread naps only if this many connections have each sent something within one millisecond.
const MIN_CONNECTIONS: u32 = 32;
/// A thread that finds this many requests waiting is batching well enough without help.
const FULL_ROUND_READS: u32 = 12;

#[derive(Clone, Copy, Default)]
struct Load {
    millisecond: Millis,
    connections: u32,
    /// This is the last millisecond in which `MIN_CONNECTIONS` connections sent something.
    crowded_at: Option<Millis>,
    /// This counts the reads since the thread last ran out of work.
    round_reads: u32,
}

thread_local! {
    static LOAD: Cell<Load> = Cell::default();
    static IS_SOLE_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// Notes that a connection has sent something, and updates that connection's `last_read_at`.
#[inline]
pub(super) fn note_read(last_read_at: &mut Millis) {
    let now = clock::monotonic();
    LOAD.set(LOAD.get().after_read(now, std::mem::replace(last_read_at, now) != now));
}

/// Naps if the load calls for it. The runtime calls this when a node's only data thread is about to wait.
pub(crate) fn before_waiting() {
    IS_SOLE_THREAD.set(true);
    let load = LOAD.get();
    LOAD.set(Load { round_reads: 0, ..load });
    if load.calls_for_nap() {
        std::thread::sleep(NAP);
    }
}

/// Lets the connections that are ready run their commands before this one replies.
///
/// This wakes its own task, because `yield_now` would also poll the sockets. With several data threads that would wake
/// another thread, so there the function returns at once.
pub(super) async fn join_round() {
    let mut is_due: bool = !IS_SOLE_THREAD.get();
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut is_due, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl Load {
    fn after_read(self, now: Millis, is_another_connection: bool) -> Self {
        let connections = if now == self.millisecond { self.connections } else { 0 } + u32::from(is_another_connection);
        let crowded_at = if connections >= MIN_CONNECTIONS { Some(now) } else { self.crowded_at };
        Self { millisecond: now, connections, crowded_at, round_reads: self.round_reads.saturating_add(1) }
    }

    fn calls_for_nap(self) -> bool {
        (1..FULL_ROUND_READS).contains(&self.round_reads)
            && self.crowded_at.is_some_and(|at| self.millisecond <= at + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns whether a thread naps after 100 reads in one millisecond, which end with a round of this size.
    fn naps(connections: u32, round_reads: u32) -> bool {
        let load = (0..100).fold(Load::default(), |load, read| load.after_read(7, read < connections));
        Load { round_reads, ..load }.calls_for_nap()
    }

    #[test]
    fn only_many_connections_in_small_rounds_cause_a_nap() {
        assert!(naps(50, 1));
        assert!(!naps(4, 1) && !naps(50, 40) && !naps(50, 0));
        let quiet_again = Load { crowded_at: Some(7), ..Load::default() }.after_read(9, true);
        assert!(!quiet_again.calls_for_nap());
    }
}
