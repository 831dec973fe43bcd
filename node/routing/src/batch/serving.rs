//! Serves the clients that are blocked on the keys that a command has made ready, before the next command runs.

use ringcache_base::{ValueReply, is_null};
use ringcache_commands::borrow;
use ringcache_engine::observe::{Queue, Turn, WakeCondition};
use ringcache_store::Kind;

use super::Batch;
use crate::admission::Obstacle;
use crate::blocked::{Attempted, Blocked};
use crate::prefetch::Prepared;

impl Batch<'_> {
    /// Serves whatever is ready in the shards of `queues`. An expiry can make a queue ready with no command running to serve
    /// it. With `even_unchanged`, `queues` themselves are served too, whether or not they are ready.
    pub(crate) fn serve_queues(&mut self, queues: &[Queue], even_unchanged: bool) {
        for queue in queues {
            self.gate.collect_ready(self.shards.lock(queue.id.slot));
            self.gate.ready.extend(even_unchanged.then(|| queue.clone()));
        }
        self.serve_ready();
    }

    /// Serves each queue that is ready. A command that is served may make further queues ready, as `BLMOVE` does.
    pub(crate) fn serve_ready(&mut self) {
        while let Some(queue) = self.gate.ready.pop_front() {
            self.serve(&queue);
        }
    }

    fn serve(&mut self, queue: &Queue) {
        let key = self.gate.view.hasher.key(queue.id.slot, queue.id.db, &queue.key);
        let mut last: Option<Turn> = None;
        // Each waiter that has been woken is left one element, which it is going to take by itself.
        let mut woken: usize = 0;
        loop {
            let shard = self.shards.lock(key.slot);
            let is_worth_trying = match (queue.cue, shard.peek(&key)) {
                (WakeCondition::Elements(kind), Some(entry)) => entry.kind == kind && entry.collection().len() > woken,
                (WakeCondition::Entries, Some(entry)) => entry.kind == Kind::Stream,
                (cue, _) => cue == WakeCondition::GroupEntries,
            };
            let waiters = &mut shard.sink.observers.waiters;
            let Some(turn) = waiters.next(queue, last).filter(|_| is_worth_trying) else { return };
            last = Some(turn);
            if waiters.wake(queue, turn) {
                woken += 1;
            } else if self.gate.executor.blocked.get(turn).is_some_and(|blocked| !self.attempt(&blocked)) {
                // The waiters behind one that is held must not overtake it. Its task serves the queue again soon.
                return;
            }
        }
    }

    /// Runs a blocked command, and gives it its answer if it gets one. Returns false if it may not run at the moment.
    pub(crate) fn attempt(&mut self, blocked: &Blocked) -> bool {
        let (args, view) = (borrow(&blocked.args), self.gate.view);
        let command = Prepared::new(blocked.spec, &args, blocked.options.db, view);
        let spans_slots = blocked.spec.slots(&args, blocked.options.db, &view.layout).any(|slot| slot != command.slot);
        let (own_tickets, own_client) = (std::mem::take(&mut self.gate.tickets), self.client.take());
        let was_admitted = blocked.attempt(|| {
            // Another node has joined since the command began to wait, so its task must begin again.
            if spans_slots && !view.is_alone {
                return Attempted::Held;
            }
            let mut reply = ValueReply::default();
            let result = self.try_run(command, &args, blocked.options, true, &mut reply);
            let tickets = std::mem::take(&mut self.gate.tickets);
            match result.map(|()| reply.take()) {
                Ok(value) if is_null(&value) => Attempted::Unanswered,
                Ok(value) => Attempted::Answered(value, tickets),
                Err(Obstacle::Refused(error)) => Attempted::Answered(error.into(), tickets),
                Err(Obstacle::NotHere(_)) => Attempted::Held,
            }
        });
        (self.gate.tickets, self.client) = (own_tickets, own_client);
        was_admitted
    }
}
