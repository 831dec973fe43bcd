//! Holds the commands that are blocked on this node's keys, so that whoever makes a key ready can run them at once.

use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;
use ringcache_commands::Spec;
use ringcache_engine::Keyspace;
use ringcache_engine::observe::{Queue, Turn};
use ringcache_engine::replication::Ticket;
use ringcache_proto::v1::Value;
use ringcache_telemetry::CountGuard;
use tokio::sync::Notify;

use crate::options::Options;

/// Finds a blocked command by its turn in the shards' queues.
#[derive(Default)]
pub(crate) struct BlockedCommands(Mutex<HashMap<Turn, Arc<Blocked>>>);

pub(crate) struct Blocked {
    pub(crate) spec: &'static Spec,
    pub(crate) args: Vec<Bytes>,
    pub(crate) options: Options,
    pub(crate) queues: Vec<Queue>,
    pub(crate) turn: Turn,
    /// This is signalled when an attempt has ended in a way that the command's own task must act on.
    pub(crate) changed: Notify,
    state: Mutex<State>,
}

/// Several threads may find the command ready at once, each through another key. Only one runs it, and none waits for
/// another, since each may hold a shard that the command needs.
#[derive(Default)]
struct State {
    is_running: bool,
    /// Another thread has found the command ready during the present attempt.
    is_ready_again: bool,
    /// No further attempt may begin.
    is_over: bool,
    /// The last attempt was not admitted.
    is_held: bool,
    answer: Option<Value>,
    tickets: Vec<Ticket>,
    /// The client counts in `blocked_clients` while this is present.
    count: Option<CountGuard>,
}

/// Says how an attempt to run a blocked command has ended.
pub(crate) enum Attempted {
    Answered(Value, Vec<Ticket>),
    /// The command has run, and there was nothing for it.
    Unanswered,
    /// The command may not run here at the moment.
    Held,
}

impl BlockedCommands {
    pub(crate) fn get(&self, turn: Turn) -> Option<Arc<Blocked>> {
        self.0.lock().get(&turn).cloned()
    }

    /// Puts the command in the queues of its keys. The caller holds no shard.
    pub(crate) fn add(&self, keyspace: &Keyspace, blocked: &Arc<Blocked>) {
        self.0.lock().insert(blocked.turn, blocked.clone());
        for queue in &blocked.queues {
            keyspace.lock_slot(queue.id.slot).sink.observers.waiters.add_held(queue, blocked.turn);
        }
    }

    /// Takes the command out of the queues of its keys. The caller holds no shard.
    pub(crate) fn remove(&self, keyspace: &Keyspace, blocked: &Blocked) {
        for queue in &blocked.queues {
            keyspace.lock_slot(queue.id.slot).sink.observers.waiters.remove(queue, blocked.turn);
        }
        self.0.lock().remove(&blocked.turn);
    }
}

impl Blocked {
    pub(crate) fn new(spec: &'static Spec, args: Vec<Bytes>, options: Options, queues: Vec<Queue>, turn: Turn) -> Self {
        Self { spec, args, options, queues, turn, changed: Notify::new(), state: Mutex::default() }
    }

    /// Runs `attempt`, unless the command is over or another thread is running it. Returns false if it was held.
    pub(crate) fn attempt(&self, mut attempt: impl FnMut() -> Attempted) -> bool {
        let mut state = self.state.lock();
        state.is_ready_again = true;
        if state.is_running {
            return true;
        }
        while std::mem::take(&mut state.is_ready_again) && !state.is_over {
            state.is_running = true;
            drop(state);
            let attempted = attempt();
            state = self.state.lock();
            state.is_running = false;
            state.is_held = matches!(attempted, Attempted::Held);
            if let Attempted::Answered(value, tickets) = attempted {
                *state = State { is_over: true, answer: Some(value), tickets, ..State::default() };
            }
            if state.is_over || state.is_held {
                self.changed.notify_one();
            }
        }
        !state.is_held
    }

    /// Counts the client as blocked, until the command is over.
    pub(crate) fn count(&self, count: CountGuard) {
        let mut state = self.state.lock();
        state.count = Some(count).filter(|_| !state.is_over);
    }

    pub(crate) fn is_over(&self) -> bool {
        self.state.lock().is_over
    }

    pub(crate) fn is_held(&self) -> bool {
        self.state.lock().is_held
    }

    /// Lets no further attempt begin.
    pub(crate) fn end(&self) {
        let mut state = self.state.lock();
        state.is_over = true;
        state.count = None;
    }

    /// Ends the command, and waits for an attempt that is under way. Returns what its answer, if any, must wait for.
    pub(crate) async fn finish(&self) -> Vec<Ticket> {
        self.end();
        while self.state.lock().is_running {
            self.changed.notified().await;
        }
        std::mem::take(&mut self.state.lock().tickets)
    }

    pub(crate) fn take_answer(&self) -> Option<Value> {
        self.state.lock().answer.take()
    }
}
