//! Decides whether a command may run here and now, and what its reply must wait for.

use std::collections::VecDeque;

use ringcache_base::Error;
use ringcache_base::clock::Millis;
use ringcache_cluster::{Incarnation, View};
use ringcache_commands::{Flags, Spec};
use ringcache_engine::observe::Queue;
use ringcache_engine::replication::Ticket;
use ringcache_engine::{Admission, Shard};
use ringcache_proto::v1::{ErrorCode, Routing};

use crate::clock::CommandClock;
use crate::executor::Executor;
use crate::options::Options;

/// Says what became of a command that was offered to this node's shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The reply has been written. It must not be sent before any tickets that were added are confirmed.
    Done,
    /// The command has not run, and is to be tried again soon.
    Hold,
    /// The command has not run, because this member leads its slot.
    Elsewhere(Incarnation),
    /// The command has not run, because its keys are in several slots that cannot all be served here and now.
    Split,
}

/// Says why a command may not run.
pub(crate) enum Obstacle {
    NotHere(Outcome),
    Refused(Error),
}

/// Grants the right to run a command on a slot.
#[derive(Clone, Copy)]
pub(crate) struct Permit {
    /// The first of the leases behind this right ends at this time.
    pub(crate) valid_until: Millis,
    /// This node follows the slot, and may answer a read that accepts a follower's copy.
    pub(crate) is_follower: bool,
}

/// Admits the commands of a batch.
///
/// A lease is only as good as the time against which it is checked. So the caller first locks the shard, then lets the
/// clock [catch up](CommandClock::catch_up), and then asks here, for every command.
pub(crate) struct Gate<'a> {
    pub(crate) executor: &'a Executor,
    pub(crate) view: &'a View,
    pub(crate) clock: CommandClock<'a>,
    /// The replies of the latest commands wait for these.
    pub(crate) tickets: Vec<Ticket>,
    /// The latest commands have made these queues of blocked clients ready.
    pub(crate) ready: VecDeque<Queue>,
}

impl Gate<'_> {
    #[inline]
    pub(crate) fn admit(&self, shard: &Shard, slot: u16, spec: &Spec, options: Options) -> Result<Permit, Obstacle> {
        let settings = &self.view.map.settings;
        let replicator = &self.executor.replicator;
        let now = self.clock.latest_ms();
        let writes = spec.flags.contains(Flags::WRITE);
        let layout = &self.view.layout;
        if shard.sink.layout_version != layout.version || writes && layout.closed.contains(options.db) {
            return Err(Obstacle::NotHere(Outcome::Hold));
        }
        layout.check_level(options.db).map_err(Obstacle::Refused)?;
        let (copies, followers_full, leased_until) = match shard.sink.admit(slot, writes, now) {
            Admission::Run { copies, followers_full, leased_until } => (copies, followers_full, leased_until),
            Admission::Hold => return Err(Obstacle::NotHere(Outcome::Hold)),
            Admission::Following { epoch } => {
                let readable_epoch = (!shard.sink.copies.is_half_changed(slot)).then_some(epoch);
                return self.admit_elsewhere(readable_epoch, slot, spec, options);
            }
            Admission::Absent => return self.admit_elsewhere(None, slot, spec, options),
        };
        let valid_until = leased_until.min(replicator.quorum_lease_until());
        if now >= valid_until {
            return Err(Obstacle::NotHere(Outcome::Hold));
        }
        if writes && copies < settings.min_copies {
            return Err(Obstacle::Refused(too_few_copies(slot, copies, settings.min_copies)));
        }
        if followers_full && spec.flags.contains(Flags::GROWS) && !replicator.keyspace.can_evict(settings.eviction) {
            return Err(Obstacle::Refused(Error::FULL));
        }
        if writes && let Some(disk) = replicator.keyspace.strict_disk().filter(|disk| disk.refuses_writes()) {
            return Err(Obstacle::Refused(disk_failed(self.executor.dispatcher.node_name(), &disk.last_error.lock())));
        }
        Ok(Permit { valid_until, is_follower: false })
    }

    fn admit_elsewhere(
        &self,
        followed_epoch: Option<u64>,
        slot: u16,
        spec: &Spec,
        options: Options,
    ) -> Result<Permit, Obstacle> {
        let assignment = self.view.map.slots.get(slot);
        let me = self.view.me;
        // Until the new primary has spoken to this follower, that primary may not know that it leads, and would send
        // clients back.
        let is_changing = followed_epoch.is_some_and(|epoch| epoch != assignment.epoch);
        if is_changing || assignment.primary == me || !self.view.map.is_up(assignment.primary) {
            return Err(Obstacle::NotHere(Outcome::Hold));
        }
        let may_be_stale = options.routing == Routing::Follower
            && !spec.flags.intersects(Flags::WRITE | Flags::USES_UNDECLARED_KEYS)
            && !self.is_sync(spec, options);
        let valid_until = self.executor.replicator.quorum_lease_until();
        if may_be_stale && followed_epoch.is_some() && assignment.is_in_sync(me) && self.clock.latest_ms() < valid_until
        {
            return Ok(Permit { valid_until, is_follower: true });
        }
        Err(Obstacle::NotHere(Outcome::Elsewhere(assignment.primary)))
    }

    /// Adds what the reply must wait for on this slot. The command has run, and the shard is still locked.
    #[inline]
    pub(crate) fn add_tickets(&mut self, shard: &Shard, slot: u16, valid_until: Millis, spec: &Spec, options: Options) {
        if self.is_sync(spec, options) {
            self.tickets.extend(shard.sink.ticket(slot, spec.flags.contains(Flags::WRITE)));
        }
        if self.clock.latest_ms() >= valid_until {
            self.tickets.push(shard.sink.lease_ticket(slot));
        }
    }

    #[inline]
    pub(crate) fn collect_ready(&mut self, shard: &mut Shard) {
        if shard.sink.observers.waiters.has_ready() {
            self.ready.extend(shard.sink.observers.waiters.take_ready());
        }
    }

    /// Returns whether the reply waits for the followers. With `--fsync always` every write does, or a failover could
    /// lose it.
    #[inline]
    fn is_sync(&self, spec: &Spec, options: Options) -> bool {
        options.is_sync(self.view)
            || spec.flags.contains(Flags::SYNC)
            || spec.flags.contains(Flags::WRITE) && self.executor.replicator.keyspace.strict_disk().is_some()
    }
}

#[cold]
fn too_few_copies(slot: u16, copies: u8, min_copies: u8) -> Error {
    let message = format!("NOREPLICAS slot {slot} has {copies} of the {min_copies} copies that min-copies asks for");
    Error::new(ErrorCode::TooFewCopies, message)
}

#[cold]
fn disk_failed(node: &str, why: &str) -> Error {
    Error::rejected(format!("MISCONF {node} refuses writes until its disk works again, as --fsync always asks: {why}"))
}
