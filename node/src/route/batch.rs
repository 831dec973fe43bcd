//! Runs commands on this node's shards.

use std::ops::ControlFlow;

use ringcache_proto::v1::{self, Command, ErrorCode, Routing};
use ringcache_proto::{size, slot_of};
use ringcache_store::{DATABASES, Eviction, Key};
use smallvec::SmallVec;

use crate::clock::{self, Millis};
use crate::cluster::{Ack, Incarnation, Slots};
use crate::command::{Call, Error, Flags, Handler, Reply, Result, Spec, Sweep, ValueReply, Visitor};
use crate::keyspace::{Keyspace, ShardGuard, Shortage};
use crate::replication::{Admission, Replicator, Ticket};
use crate::view::View;

/// What an entry costs beyond its key and value, roughly.
const ENTRY_OVERHEAD_BYTES: usize = 16;

/// How a command is to be run.
#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub(crate) db: u8,
    pub(crate) routing: Routing,
    /// `None` follows the cluster's setting.
    pub(crate) ack: Option<Ack>,
}

impl Options {
    #[inline]
    pub(super) fn of(command: &Command) -> Result<Self> {
        let db = u8::try_from(command.database).ok().filter(|&db| db < DATABASES).ok_or(Error::NO_SUCH_DATABASE)?;
        let routing = Routing::try_from(command.routing).map_err(|_| Error::fixed("ERR unknown routing"))?;
        let ack = match v1::Ack::try_from(command.ack) {
            Ok(v1::Ack::Unspecified) => None,
            Ok(v1::Ack::Async) => Some(Ack::Async),
            Ok(v1::Ack::Sync) => Some(Ack::Sync),
            _ => return Err(Error::fixed("ERR unknown ack")),
        };
        Ok(Self { db, routing, ack })
    }
}

/// A keyed command's row, and where its first key is.
#[derive(Clone, Copy)]
pub(crate) struct Prepared {
    pub(crate) spec: &'static Spec,
    pub(crate) slot: u16,
    db: u8,
    hash: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The reply has been written. It must not be sent before any tickets that were added are confirmed.
    Done,
    /// Not run: try again soon.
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
    view: &'a View,
    now: Millis,
    now_ms: u64,
    has_quorum_lease: bool,
    /// The last shard used, kept locked in case the next command needs it too.
    held: Option<ShardGuard<'a>>,
    /// Added to by `sync` commands, for the caller to take.
    pub(crate) tickets: Vec<Ticket>,
}

/// Why a command may not run.
enum Obstacle {
    NotHere(Outcome),
    Refused(Error),
}

impl<'a> Batch<'a> {
    #[inline]
    pub(crate) fn new(replicator: &'a Replicator, view: &'a View) -> Self {
        Self::at(replicator, view, clock::monotonic(), clock::unix_ms())
    }

    #[inline]
    pub(crate) fn at(replicator: &'a Replicator, view: &'a View, now: Millis, now_ms: u64) -> Self {
        let has_quorum_lease = replicator.has_quorum_lease(now);
        Self { replicator, view, now, now_ms, has_quorum_lease, held: None, tickets: Vec::new() }
    }

    /// Hashes a keyed command's first key, and starts loading what is kept about its slot.
    #[inline]
    pub(crate) fn prepare(&mut self, spec: &'static Spec, first_key: &[u8], db: u8) -> Prepared {
        let slot = slot_of(first_key);
        let shard = self.shard(slot);
        shard.sink.prefetch(slot);
        shard.prefetch_table(slot, db);
        Prepared { spec, slot, db, hash: self.view.hasher.hash(first_key) }
    }

    /// Loads the commands' buckets and then their entries, so that their cache misses overlap.
    #[inline]
    pub(crate) fn prefetch(&mut self, commands: impl Iterator<Item = Prepared> + Clone) {
        let keys = commands.map(|command| Key { bytes: &[], slot: command.slot, db: command.db, hash: command.hash });
        keys.clone().for_each(|key| self.shard(key.slot).prefetch_bucket(&key));
        keys.for_each(|key| self.shard(key.slot).prefetch_entry(&key));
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
        match self.try_run(command, args, options, reply) {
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
        reply: &mut dyn Reply,
    ) -> Result<(), Obstacle> {
        let Prepared { spec, slot, hash, .. } = command;
        let Handler::Keyed(handler, merge) = spec.handler else { unreachable!("only keyed commands are prepared") };
        let mut slots: SmallVec<[u16; 8]> = SmallVec::new();
        if merge.is_some() {
            slots.extend(
                spec.keys.indexes(args.len()).skip(1).map(|index| slot_of(args[index])).filter(|&other| other != slot),
            );
        }
        if !slots.is_empty() && options.routing != Routing::Forward {
            return Err(Obstacle::Refused(Error::CROSS_SLOT));
        }
        let split =
            |obstacle| if let Obstacle::NotHere(_) = obstacle { Obstacle::NotHere(Outcome::Split) } else { obstacle };
        if spec.flags.has(Flags::GROWS) {
            let bytes = args.iter().map(|arg| arg.len() + ENTRY_OVERHEAD_BYTES).sum();
            self.make_room(bytes, slot, &slots, spec, options)
                .map_err(|why| if slots.is_empty() { why } else { split(why) })?;
        }
        let (keyspace, now_ms, is_sync) = (self.keyspace(), self.now_ms, self.is_sync(options));
        let first_key = Key { bytes: args[spec.keys.first], slot, db: options.db, hash };
        let mut run = |shards: &mut [ShardGuard<'a>]| {
            shards[0].count_command();
            handler(&mut Call { args, now_ms, first_key, shards, keyspace }, reply)
                .unwrap_or_else(|error| reply.fail(&error));
            shards.iter_mut().for_each(ShardGuard::publish);
        };
        if slots.is_empty() {
            let admission = self.admission(slot, spec);
            self.admit(admission, slot, spec, options)?;
            let shard = self.shard(slot);
            run(std::slice::from_mut(shard));
            let ticket = if is_sync { shard.sink.ticket(slot) } else { None };
            self.tickets.extend(ticket);
            return Ok(());
        }
        slots.push(slot);
        slots.sort_unstable_by_key(|&slot| (keyspace.shard_of(slot), slot));
        slots.dedup();
        self.release();
        let groups = || slots.chunk_by(|&a, &b| keyspace.shard_of(a) == keyspace.shard_of(b));
        let mut shards: SmallVec<[ShardGuard<'a>; 8]> = groups().map(|group| keyspace.lock_slot(group[0])).collect();
        for (shard, &slot) in
            shards.iter().zip(groups()).flat_map(|(shard, group)| group.iter().map(move |slot| (shard, slot)))
        {
            self.admit(shard.sink.admit(slot, spec.flags.has(Flags::WRITE), self.now), slot, spec, options)
                .map_err(split)?;
        }
        run(&mut shards);
        for (shard, group) in shards.iter().zip(groups()).filter(|_| is_sync) {
            self.tickets.extend(group.iter().filter_map(|&slot| shard.sink.ticket(slot)));
        }
        Ok(())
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
        let (now_ms, view, is_sync) = (self.now_ms, self.view, self.is_sync(options));
        let options = Options { routing: Routing::Direct, ..options };
        let mut obstacle: Option<Obstacle> = None;
        let mut enter = |slot: u16, visit: &mut Visitor<'_>| {
            let admission = self.admission(slot, spec);
            if let Err(why) = self.admit(admission, slot, spec, options) {
                obstacle = Some(why);
                return ControlFlow::Break(());
            }
            let shard = self.shard(slot);
            let flow = visit(shard);
            let ticket = if is_sync { shard.sink.ticket(slot) } else { None };
            self.tickets.extend(ticket);
            flow
        };
        let mut reply = ValueReply::default();
        let result =
            handler(&mut Sweep { args, now_ms, db: options.db, slots, map: &view.map, enter: &mut enter }, &mut reply);
        match (obstacle, result) {
            (Some(Obstacle::NotHere(outcome)), _) => Err(outcome),
            (Some(Obstacle::Refused(error)), _) | (None, Err(error)) => Ok(error.into()),
            (None, Ok(())) => Ok(reply.take()),
        }
    }

    #[inline]
    fn admission(&mut self, slot: u16, spec: &Spec) -> Admission {
        let now = self.now;
        self.shard(slot).sink.admit(slot, spec.flags.has(Flags::WRITE), now)
    }

    #[inline]
    fn admit(&self, admission: Admission, slot: u16, spec: &Spec, options: Options) -> Result<(), Obstacle> {
        let settings = &self.view.map.settings;
        match admission {
            Admission::Run { .. } if !self.has_quorum_lease => Err(Obstacle::NotHere(Outcome::Hold)),
            Admission::Run { copies, .. } if copies < settings.min_copies && spec.flags.has(Flags::WRITE) => {
                let message = format!(
                    "NOREPLICAS slot {slot} has {copies} of the {} copies that min-copies asks for",
                    settings.min_copies
                );
                Err(Obstacle::Refused(Error::new(ErrorCode::TooFewCopies, message)))
            }
            Admission::Run { followers_full: true, .. }
                if spec.flags.has(Flags::GROWS) && settings.eviction == Eviction::NoEviction =>
            {
                Err(Obstacle::Refused(Error::FULL))
            }
            Admission::Run { .. } => Ok(()),
            Admission::Hold => Err(Obstacle::NotHere(Outcome::Hold)),
            Admission::Following { epoch } => self.admit_elsewhere(Some(epoch), slot, spec, options),
            Admission::Absent => self.admit_elsewhere(None, slot, spec, options),
        }
    }

    fn admit_elsewhere(
        &self,
        followed_epoch: Option<u64>,
        slot: u16,
        spec: &Spec,
        options: Options,
    ) -> Result<(), Obstacle> {
        let (assignment, me) = (self.view.map.slots.get(slot), self.view.me);
        // Until the new primary has spoken to this follower, it may not know that it leads, and would send clients back.
        let is_changing = followed_epoch.is_some_and(|epoch| epoch != assignment.epoch);
        if is_changing || assignment.primary == me || !self.view.map.is_up(assignment.primary) {
            return Err(Obstacle::NotHere(Outcome::Hold));
        }
        let may_be_stale =
            options.routing == Routing::Follower && !spec.flags.has(Flags::WRITE) && !self.is_sync(options);
        if may_be_stale && followed_epoch.is_some() && assignment.is_in_sync(me) && self.has_quorum_lease {
            return Ok(());
        }
        Err(Obstacle::NotHere(Outcome::Elsewhere(assignment.primary)))
    }

    /// Evicts for a write to these slots, but only if it is going to run here.
    #[inline]
    fn make_room(
        &mut self,
        bytes: usize,
        slot: u16,
        others: &[u16],
        spec: &Spec,
        options: Options,
    ) -> Result<(), Obstacle> {
        let keyspace = self.keyspace();
        if keyspace.budget.excess(bytes) == 0 && bytes <= keyspace.budget.max_write_bytes() {
            return Ok(());
        }
        for &slot in others.iter().chain([&slot]) {
            let admission = self.admission(slot, spec);
            self.admit(admission, slot, spec, options)?;
        }
        self.release();
        keyspace.make_room(bytes, keyspace.shard_of(slot)).map_err(|shortage| match shortage {
            Shortage::TooLarge => {
                let (bytes, max) = (size::format(bytes as u64), size::format(keyspace.budget.max_memory()));
                let message = format!("OOM a write of {bytes} is more than half of this node's --max-memory of {max}");
                Obstacle::Refused(Error::new(ErrorCode::OutOfMemory, message))
            }
            // The primaries that this node follows have been asked to evict.
            Shortage::Full
                if self.view.map.settings.eviction != Eviction::NoEviction
                    && keyspace.led_and_followed_bytes().1 > 0 =>
            {
                Obstacle::NotHere(Outcome::Hold)
            }
            Shortage::Full => Obstacle::Refused(Error::FULL),
        })
    }

    #[inline]
    fn is_sync(&self, options: Options) -> bool {
        options.ack.unwrap_or(self.view.map.settings.ack) == Ack::Sync
    }

    #[inline]
    fn keyspace(&self) -> &'a Keyspace {
        &self.replicator.keyspace
    }

    #[inline]
    fn shard(&mut self, slot: u16) -> &mut ShardGuard<'a> {
        let keyspace = self.keyspace();
        let index = keyspace.shard_of(slot);
        if self.held.as_ref().is_some_and(|shard| shard.index() != index) {
            self.release();
        }
        self.held.get_or_insert_with(|| keyspace.lock(index))
    }
}
