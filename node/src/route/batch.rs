//! Runs commands on this node's shards.

use std::ops::ControlFlow;

use ringcache_base::clock::{self, Millis};
use ringcache_base::{Error, Reply, Result, ValueReply};
use ringcache_cluster::{Ack, Incarnation, Slots, View};
use ringcache_proto::slot_of;
use ringcache_proto::v1::{self, Routing};
use ringcache_store::Key;
use smallvec::{SmallVec, smallvec};

use super::admission::Obstacle;
use super::prefetch::BUCKET_LAG;
use super::{Options, Prepared};
use crate::access::{Caller, UserId};
use crate::command::{Call, Flags, Handler, Spec, Sweep, Visitor, scripts, stored_bytes};
use crate::keyspace::{Keyspace, ShardGuard};
use crate::net::Client;
use crate::node::Node;
use crate::replication::{Admission, Replicator, Ticket};
use crate::telemetry::{Sender, SlowLog, show};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The reply has been written. It must not be sent before any tickets that were added are confirmed.
    Done,
    /// Not run: try again soon, on the slow path.
    Hold,
    /// Not run: this member leads the slot.
    Elsewhere(Incarnation),
    /// Not run: its keys are in several slots, which cannot all be served here and now.
    Split,
}

/// Runs a few commands under one reading of the clocks and the map. It must be made after the commands were read, or
/// a node that was paused could serve them on a lease that has run out.
pub(crate) struct Batch<'a> {
    replicator: &'a Replicator,
    pub(super) node: Option<&'a Node>,
    /// Who sent the commands, if they all came on one connection.
    client: Option<&'a Client>,
    pub(super) view: &'a View,
    pub(super) now: Millis,
    now_ms: u64,
    pub(super) has_quorum_lease: bool,
    /// With `--fsync always`. Writes then wait for the followers too, or a failover could lose them.
    pub(super) waits_for_disk: bool,
    /// The last shard used, kept locked in case the next command needs it too.
    held: Option<ShardGuard<'a>>,
    /// The latest commands to be prepared, whose buckets have yet to be loaded.
    pub(super) lagging: [Option<Key<'static>>; BUCKET_LAG],
    pub(super) prepared: usize,
    /// Added to by `sync` commands, for the caller to take.
    pub(crate) tickets: Vec<Ticket>,
}

impl<'a> Batch<'a> {
    #[inline]
    pub(crate) fn new(node: &'a Node, view: &'a View) -> Self {
        let waits_for_disk = node.persistence.durability.is_strict;
        Self {
            node: Some(node),
            waits_for_disk,
            ..Self::at(&node.replicator, view, clock::monotonic(), clock::unix_ms())
        }
    }

    #[inline]
    pub(crate) fn sent_by(self, client: &'a Client) -> Self {
        client.used_at.store(self.now, std::sync::atomic::Ordering::Relaxed);
        Self { client: Some(client), ..self }
    }

    #[inline]
    pub(crate) fn at(replicator: &'a Replicator, view: &'a View, now: Millis, now_ms: u64) -> Self {
        let has_quorum_lease = replicator.has_quorum_lease(now);
        Self {
            replicator,
            node: None,
            client: None,
            view,
            now,
            now_ms,
            has_quorum_lease,
            waits_for_disk: false,
            held: None,
            lagging: [None; BUCKET_LAG],
            prepared: 0,
            tickets: Vec::new(),
        }
    }

    /// Lets go of the shard that is still held, before anything that may lock one.
    #[inline]
    pub(crate) fn release(&mut self) {
        self.held = None;
    }

    #[inline]
    pub(crate) fn run(
        &mut self,
        command: Prepared,
        args: &[&[u8]],
        options: Options,
        reply: &mut dyn Reply,
    ) -> Outcome {
        let settings = &self.view.map.settings;
        let start = SlowLog::start(settings, command.spec, args);
        match self.try_run(command, args, options, reply) {
            Ok(()) => {
                if let (Some(start), Some(node)) = (start, self.node) {
                    node.telemetry.slow_log.finish(settings, start, (command.spec, args), self.client);
                }
                Outcome::Done
            }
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
        reply: &mut dyn Reply,
    ) -> Result<(), Obstacle> {
        let Prepared { spec, slot, .. } = command;
        let lacks_script = || self.node.is_none_or(|node| !scripts::is_ready(node, args));
        if spec.blocks_for.is_some() || spec.flags.has(Flags::BY_SHA) && lacks_script() {
            return Err(Obstacle::NotHere(Outcome::Hold));
        }
        let options = if spec.flags.has(Flags::SYNC) { Options { ack: Some(Ack::Sync), ..options } } else { options };
        spec.check_keys(args, self.view.map.settings.limits).map_err(Obstacle::Refused)?;
        if spec.keys.is_single() {
            return self.run_with_room(command, &[slot], args, options, reply);
        }
        let mut slots: SmallVec<[u16; 8]> = smallvec![slot];
        slots.extend(spec.keys.indexes(args).map(|index| slot_of(args[index])).filter(|&other| other != slot));
        let may_span = self.view.is_alone || matches!(spec.handler, Handler::Keyed(_, Some(_)));
        if slots.len() > 1 && !(may_span && options.routing == Routing::Forward) {
            return Err(Obstacle::Refused(Error::CROSS_SLOT));
        }
        slots.sort_unstable();
        slots.dedup();
        match self.run_with_room(command, &slots, args, options, reply) {
            Err(Obstacle::NotHere(_)) if slots.len() > 1 => Err(Obstacle::NotHere(Outcome::Split)),
            result => result,
        }
    }

    #[inline]
    fn run_with_room(
        &mut self,
        command: Prepared,
        slots: &[u16],
        args: &[&[u8]],
        options: Options,
        reply: &mut dyn Reply,
    ) -> Result<(), Obstacle> {
        let spec = command.spec;
        let bytes = || stored_bytes(args);
        if spec.flags.has(Flags::GROWS) {
            self.make_room(bytes(), slots, spec, options)?;
        } else if spec.flags.has(Flags::NESTS) && spec.flags.has(Flags::WRITE) {
            // It may only delete, so it runs whether or not there is room.
            let _ = self.make_room(bytes(), slots, spec, options);
        }
        let mut wanted_bytes = Some(0);
        loop {
            match self.run_locked(command, slots, args, options, wanted_bytes.take(), reply)? {
                0 => break,
                bytes => self.make_room(bytes, slots, spec, options)?,
            }
        }
        if spec.flags.has(Flags::NESTS) && spec.flags.has(Flags::WRITE) {
            let _ = self.make_room(0, slots, spec, options);
        }
        Ok(())
    }

    /// Returns zero if the command has been answered, and otherwise how much room it needs.
    #[inline]
    fn run_locked(
        &mut self,
        Prepared { spec, slot, hash, .. }: Prepared,
        slots: &[u16],
        args: &[&[u8]],
        options: Options,
        wanted_bytes: Option<usize>,
        reply: &mut dyn Reply,
    ) -> Result<usize, Obstacle> {
        let Handler::Keyed(handler, _) = spec.handler else { unreachable!("only keyed commands are prepared") };
        let Self { view, node, client, now, now_ms, .. } = *self;
        let (keyspace, writes) = (self.keyspace(), spec.flags.has(Flags::WRITE));
        let is_sync = self.is_sync(options) || writes && self.waits_for_disk;
        let has_every_slot = spec.flags.has(Flags::ROAMS) && view.is_alone && options.routing == Routing::Forward;
        let first_key = Key { bytes: spec.keys.first_of(args), slot, db: options.db, hash };
        // The front has checked the keys that the command names.
        let caller = &self.caller(if spec.flags.has(Flags::ROAMS) { options.user } else { UserId::default() });
        let mut run = |shards: &mut [ShardGuard<'a>]| {
            shards[0].count_command();
            for shard in shards.iter_mut() {
                shard.begin_command(spec.event, now_ms);
                shard.sink.observers.origin = options.origin;
            }
            let mut call = Call {
                args,
                now_ms,
                first_key,
                shards,
                has_every_slot,
                wanted_bytes,
                keyspace,
                view,
                node,
                client,
                caller,
            };
            if wanted_bytes.is_some() {
                call.sample_keys(spec);
                node.inspect(|node| show(node, options.db, Sender::Client(client), spec, args));
            }
            let allowed =
                if spec.flags.has(Flags::GROWS) { call.check_pins(spec, || stored_bytes(args)) } else { Ok(()) };
            let result = allowed.and_then(|()| handler(&mut call, reply));
            let wanted_bytes = call.wanted_bytes.unwrap_or(0);
            if let (Err(error), 0) = (result, wanted_bytes) {
                reply.fail(&error);
            }
            shards.iter_mut().for_each(ShardGuard::publish);
            wanted_bytes
        };
        if slots.len() == 1 && !has_every_slot {
            let admission = self.admission(slot, spec);
            self.admit(admission, slot, spec, options)?;
            let shard = self.shard(slot);
            // A follower may not remove expired elements, and so cannot hide them.
            let is_due = |index: usize| {
                shard.peek(&view.hasher.key(slot, options.db, args[index])).is_some_and(|entry| entry.is_due(now_ms))
            };
            if matches!(admission, Admission::Following { .. }) && spec.keys.indexes(args).any(is_due) {
                return Err(Obstacle::NotHere(Outcome::Elsewhere(view.map.slots.get(slot).primary)));
            }
            let wanted_bytes = run(std::slice::from_mut(shard));
            let ticket = if is_sync { shard.sink.ticket(slot, writes) } else { None };
            self.tickets.extend(ticket);
            return Ok(wanted_bytes);
        }
        self.release();
        let mut shards = if has_every_slot { keyspace.shards().collect() } else { keyspace.lock_slots(slots) };
        let position =
            |shards: &[ShardGuard<'_>], slot| shards.partition_point(|it| it.index() < keyspace.shard_of(slot));
        for &slot in slots {
            let admission = shards[position(&shards, slot)].sink.admit(slot, writes, now);
            self.admit(admission, slot, spec, options)?;
        }
        let wanted_bytes = run(&mut shards);
        let tickets =
            slots.iter().filter(|_| is_sync).map(|&slot| shards[position(&shards, slot)].sink.ticket(slot, writes));
        self.tickets.extend(tickets.flatten());
        // It may have written keys of any shard, and a shard's first slot stands for its log.
        let roamed = shards.iter().filter(|_| has_every_slot && is_sync);
        self.tickets.extend(roamed.filter_map(|shard| shard.sink.ticket(shard.index() as u16, writes)));
        Ok(wanted_bytes)
    }

    /// Runs a sweeping command over some slots. If this node cannot serve one, the slots before it have been visited.
    pub(super) fn sweep(
        &mut self,
        spec: &Spec,
        slots: Slots,
        args: &[&[u8]],
        options: Options,
    ) -> Result<v1::Value, Outcome> {
        let Handler::Sweep(handler, _) = spec.handler else { unreachable!("the caller has looked") };
        let (now_ms, view, writes) = (self.now_ms, self.view, spec.flags.has(Flags::WRITE));
        let is_sync = self.is_sync(options) || writes && self.waits_for_disk;
        let options = Options { routing: Routing::Direct, ..options };
        let (caller, mut obstacle): (&Caller, Option<Obstacle>) = (&self.caller(options.user), None);
        let mut enter = |slot: u16, visit: &mut Visitor<'_>| {
            let admission = self.admission(slot, spec);
            if let Err(why) = self.admit(admission, slot, spec, options) {
                obstacle = Some(why);
                return ControlFlow::Break(());
            }
            let shard = self.shard(slot);
            shard.sink.observers.origin = options.origin;
            let flow = visit(shard);
            let ticket = if is_sync { shard.sink.ticket(slot, writes) } else { None };
            self.tickets.extend(ticket);
            flow
        };
        let mut reply = ValueReply::default();
        let result = handler(
            &mut Sweep { args, now_ms, db: options.db, slots, map: &view.map, caller, enter: &mut enter },
            &mut reply,
        );
        match (obstacle, result) {
            (Some(Obstacle::NotHere(outcome)), _) => Err(outcome),
            (Some(Obstacle::Refused(error)), _) | (None, Err(error)) => Ok(error.into()),
            (None, Ok(())) => Ok(reply.take()),
        }
    }

    #[inline]
    fn caller(&self, user: UserId) -> Caller {
        self.node.filter(|_| user != UserId::default()).map_or(Caller::Trusted, |node| node.access.caller(user))
    }

    #[inline]
    pub(super) fn is_sync(&self, options: Options) -> bool {
        options.ack.unwrap_or(self.view.map.settings.ack) == Ack::Sync
    }

    #[inline]
    pub(super) fn keyspace(&self) -> &'a Keyspace {
        &self.replicator.keyspace
    }

    #[inline]
    pub(super) fn shard(&mut self, slot: u16) -> &mut ShardGuard<'a> {
        let keyspace = self.keyspace();
        let index = keyspace.shard_of(slot);
        if self.held.as_ref().is_some_and(|shard| shard.index() != index) {
            self.release();
        }
        self.held.get_or_insert_with(|| keyspace.lock(index))
    }
}
