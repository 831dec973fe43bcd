//! Runs commands on this node's shards.

mod locked;
mod serving;

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

use ringcache_base::clock::Clock;
use ringcache_base::{Error, Reply, ValueReply};
use ringcache_cluster::{Slots, View};
use ringcache_commands::{Attempt, Flags, Handler, SlowLog, Spec, Sweep, Visitor, stored_bytes};
use ringcache_engine::replication::Ticket;
use ringcache_engine::{HeldShard, Keyspace, ShardGuard, Shortage, locks};
use ringcache_net::Client;

use ringcache_proto::v1::{Routing, Value};
use ringcache_store::Key;
use smallvec::{SmallVec, smallvec};

use self::locked::run_locked;
use crate::admission::{Gate, Obstacle, Outcome};
use crate::clock::CommandClock;
use crate::executor::Executor;
use crate::options::Options;
use crate::prefetch::Prepared;

/// A batch ends after this long, so that its thread gets to renew leases and to serve other connections.
const TURN_US: u64 = 1000;

/// Runs a few commands in a row, under one view of the map. Each command has its own time, and its own admission.
pub struct Batch<'a> {
    gate: Gate<'a>,
    pub(crate) shards: HeldShard<'a>,
    /// This client sent the commands, if they all came on one connection.
    client: Option<&'a Client>,
    started_us: u64,
}

/// Describes a keyed command on its way through a batch.
struct Running<'c> {
    spec: &'static Spec,
    args: &'c [&'c [u8]],
    first_key: Key<'c>,
    /// These are the slots of the keys that the command names, in order and each once.
    slots: &'c [u16],
    options: Options,
    client: Option<&'c Client>,
    /// In a cluster of one node, a script or a transaction may use any key.
    has_every_slot: bool,
    /// The clocks are read exactly before and after the command.
    is_timed: bool,
}

impl<'a> Batch<'a> {
    #[inline]
    pub fn new(executor: &'a Executor, view: &'a View, clock: &'a dyn Clock, client: Option<&'a Client>) -> Self {
        let clock = CommandClock::new(clock);
        let started_us = clock.monotonic_us();
        if let Some(client) = client {
            client.used_at.store(started_us / 1000, Relaxed);
        }
        let gate = Gate { executor, view, clock, tickets: Vec::new(), ready: VecDeque::new() };
        Self { gate, shards: HeldShard::new(&executor.replicator.keyspace), client, started_us }
    }

    /// Lets go of the shard that is still held. This must come before anything else that may lock one.
    #[inline]
    pub fn release(&mut self) {
        self.shards.release();
    }

    /// The replies written since the caller last emptied this list must wait for its tickets.
    #[inline]
    pub fn tickets(&mut self) -> &mut Vec<Ticket> {
        &mut self.gate.tickets
    }

    #[inline]
    pub(crate) fn view(&self) -> &'a View {
        self.gate.view
    }

    /// Returns whether the batch has run for so long that its caller should let other tasks run.
    #[inline]
    pub(crate) fn is_turn_over(&self) -> bool {
        self.gate.clock.monotonic_us() > self.started_us + TURN_US
    }

    /// Reads the clocks exactly, for a caller that runs very many quick commands.
    pub(crate) fn read_clock(&mut self) {
        self.gate.clock.read();
    }

    #[inline]
    pub fn run(&mut self, command: Prepared, args: &[&[u8]], options: Options, reply: &mut dyn Reply) -> Outcome {
        if command.spec.wait(args).is_some() {
            return Outcome::Hold;
        }
        let result = self.try_run(command, args, options, false, reply);
        if !self.gate.ready.is_empty() {
            self.serve_ready();
        }
        match result {
            Ok(()) => Outcome::Done,
            Err(Obstacle::NotHere(outcome)) => outcome,
            Err(Obstacle::Refused(error)) => {
                reply.fail(&error);
                Outcome::Done
            }
        }
    }

    #[inline]
    fn try_run(
        &mut self,
        command: Prepared,
        args: &[&[u8]],
        options: Options,
        is_retry: bool,
        reply: &mut dyn Reply,
    ) -> Result<(), Obstacle> {
        let Prepared { spec, slot, hash, .. } = command;
        let view = self.gate.view;
        let dispatcher = &self.gate.executor.dispatcher;
        let settings = &view.map.settings;
        let is_timed = !spec.is_quick(args) || SlowLog::times_every_command(settings);
        if is_timed {
            self.gate.clock.read();
        }
        let started_us = self.gate.clock.monotonic_us();
        if !dispatcher.has_script(spec, args) {
            return Err(Obstacle::NotHere(Outcome::Hold));
        }
        spec.check_level(settings).and_then(|()| spec.check_keys(args, settings.limits)).map_err(Obstacle::Refused)?;
        let several: SmallVec<[u16; 8]>;
        let slots: &[u16] = if spec.keys.is_single() {
            &[slot]
        } else {
            several = self.slots_of(command, args, options)?;
            &several
        };
        let running = Running {
            spec,
            args,
            first_key: Key { bytes: spec.keys.first_of(args), slot, db: options.db, hash },
            slots,
            options,
            client: self.client,
            has_every_slot: spec.flags.contains(Flags::USES_UNDECLARED_KEYS)
                && view.is_alone
                && options.routing == Routing::Forward,
            is_timed,
        };
        match self.run_with_room(&running, is_retry, reply) {
            Err(Obstacle::NotHere(_)) if slots.len() > 1 => return Err(Obstacle::NotHere(Outcome::Split)),
            result => result?,
        }
        if is_timed {
            dispatcher.note_duration(settings, self.gate.clock.monotonic_us() - started_us, spec, args, self.client);
        }
        Ok(())
    }

    /// Finds the slots of a command that may have several keys, and refuses it if they may not be used together.
    fn slots_of(&self, command: Prepared, args: &[&[u8]], options: Options) -> Result<SmallVec<[u16; 8]>, Obstacle> {
        let Prepared { spec, slot, .. } = command;
        let mut slots: SmallVec<[u16; 8]> = smallvec![slot];
        slots.extend(spec.slots(args, options.db, &self.gate.view.layout).filter(|&other| other != slot));
        let may_span = self.gate.view.is_alone || matches!(spec.handler, Handler::Keyed(_, Some(_)));
        if slots.len() > 1 && options.may_gather(self.gate.view, spec) {
            return Err(Obstacle::NotHere(Outcome::Split));
        }
        if slots.len() > 1 && !(may_span && options.routing == Routing::Forward) {
            return Err(Obstacle::Refused(self.gate.executor.dispatcher.refuse_cross_slot(options.db)));
        }
        slots.sort_unstable();
        slots.dedup();
        Ok(slots)
    }

    /// Makes room for a write, runs the command, and runs it once more if it asks for more room.
    #[inline]
    fn run_with_room(
        &mut self,
        command: &Running<'_>,
        mut is_retry: bool,
        reply: &mut dyn Reply,
    ) -> Result<(), Obstacle> {
        let runs_writes = command.spec.flags.contains(Flags::RUNS_COMMANDS | Flags::WRITE);
        if command.spec.flags.contains(Flags::GROWS) {
            self.make_room(stored_bytes(command.args), command)?;
        } else if runs_writes {
            // A script or a transaction might do nothing but delete, so it runs whether or not there is room.
            let _ = self.make_room(stored_bytes(command.args), command);
        }

        while let Attempt::NeedsRoom(bytes) = self.lock_and_run(command, is_retry, reply)? {
            self.make_room(bytes, command)?;
            is_retry = true;
        }
        if runs_writes {
            // Nothing could be evicted while the command ran, so it may have taken the node over its limit.
            let _ = self.make_room(0, command);
        }
        Ok(())
    }

    /// Evicts for a write, but only if it is going to run here.
    #[inline]
    fn make_room(&mut self, bytes: usize, command: &Running<'_>) -> Result<(), Obstacle> {
        let keyspace = self.keyspace();
        if keyspace.budget.excess(bytes) == 0 && bytes <= keyspace.budget.max_write_bytes() {
            return Ok(());
        }
        for &slot in command.slots {
            self.gate.admit(self.shards.lock(slot), slot, command.spec, command.options)?;
        }
        self.release();
        let may_evict_any = self.gate.view.map.settings.eviction.evicts_any_key();
        keyspace.make_room(bytes, Some(keyspace.shard_of(command.slots[0]))).map_err(|shortage| match shortage {
            Shortage::TooLarge => Obstacle::Refused(Error::too_large(bytes, keyspace.budget.max_memory())),
            // The primaries that this node follows have been asked to evict.
            Shortage::Full if may_evict_any && keyspace.led_and_followed_bytes().1 > 0 => {
                Obstacle::NotHere(Outcome::Hold)
            }
            Shortage::Full => Obstacle::Refused(Error::FULL),
        })
    }

    /// Locks the command's shards, and runs it. A single shard stays locked, in case the next command needs it too.
    #[inline]
    fn lock_and_run(
        &mut self,
        command: &Running<'_>,
        is_retry: bool,
        reply: &mut dyn Reply,
    ) -> Result<Attempt, Obstacle> {
        let keyspace = self.keyspace();
        let mut several: SmallVec<[ShardGuard<'a>; 8]>;
        let shards: &mut [ShardGuard<'a>] = match command.slots {
            &[slot] if !command.has_every_slot => std::slice::from_mut(self.shards.lock(slot)),
            slots => {
                self.shards.release();
                several = if command.has_every_slot { keyspace.shards().collect() } else { keyspace.lock_slots(slots) };
                &mut several
            }
        };
        run_locked(&mut self.gate, command, shards, is_retry, reply)
    }

    /// Runs a sweeping command over some slots. If this node cannot serve one, the slots before it have been visited.
    pub(crate) fn sweep(
        &mut self,
        spec: &Spec,
        slots: Slots,
        args: &[&[u8]],
        options: Options,
    ) -> Result<Value, Outcome> {
        let Handler::Sweep(handler, _) = spec.handler else { unreachable!("{} does not sweep", spec.name) };
        let Self { gate, shards, .. } = self;
        gate.clock.read();
        let now = gate.clock.now();
        let map = &gate.view.map;
        let caller = &gate.executor.dispatcher.caller(options.user);
        let options = Options { routing: Routing::Direct, ..options };
        let mut obstacle: Option<Obstacle> = None;
        let enter = &mut |slot: u16, visit: &mut Visitor<'_>| {
            let shard = shards.lock(slot);
            gate.clock.catch_up();
            let permit = match gate.admit(shard, slot, spec, options) {
                Ok(permit) => permit,
                Err(why) => {
                    obstacle = Some(why);
                    return ControlFlow::Break(());
                }
            };
            locks::follow_wall_clock(shard, now);
            shard.sink.observers.origin = options.origin;
            let flow = visit(shard);
            gate.collect_ready(shard);
            gate.clock.catch_up();
            gate.add_tickets(shard, slot, permit.valid_until, spec, options);
            flow
        };
        let mut reply = ValueReply::default();
        let result =
            handler(&mut Sweep { args, now_ms: now.unix_ms, db: options.db, slots, map, caller, enter }, &mut reply);
        self.serve_ready();
        match (obstacle, result) {
            (Some(Obstacle::NotHere(outcome)), _) => Err(outcome),
            (Some(Obstacle::Refused(error)), _) | (None, Err(error)) => Ok(error.into()),
            (None, Ok(())) => Ok(reply.take()),
        }
    }

    #[inline]
    fn keyspace(&self) -> &'a Keyspace {
        &self.gate.executor.replicator.keyspace
    }
}
