//! Whether a command may run here and now.

use ringcache_base::Error;
use ringcache_proto::v1::{ErrorCode, Routing};

use super::{Batch, Options, Outcome};
use crate::command::{Flags, Spec};
use crate::keyspace::Shortage;
use crate::replication::Admission;

/// Why a command may not run.
pub(super) enum Obstacle {
    NotHere(Outcome),
    Refused(Error),
}

impl Batch<'_> {
    #[inline]
    pub(super) fn admission(&mut self, slot: u16, spec: &Spec) -> Admission {
        let now = self.now;
        self.shard(slot).sink.admit(slot, spec.flags.has(Flags::WRITE), now)
    }

    #[inline]
    pub(super) fn admit(&self, admission: Admission, slot: u16, spec: &Spec, options: Options) -> Result<(), Obstacle> {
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
                if spec.flags.has(Flags::GROWS) && !self.keyspace().can_evict(settings.eviction) =>
            {
                Err(Obstacle::Refused(Error::FULL))
            }
            Admission::Run { .. } if self.waits_for_disk && spec.flags.has(Flags::WRITE) => self.check_disk(),
            Admission::Run { .. } => Ok(()),
            Admission::Hold => Err(Obstacle::NotHere(Outcome::Hold)),
            Admission::Following { epoch } => self.admit_elsewhere(Some(epoch), slot, spec, options),
            Admission::Absent => self.admit_elsewhere(None, slot, spec, options),
        }
    }

    fn check_disk(&self) -> Result<(), Obstacle> {
        let Some(node) = self.node.filter(|node| node.persistence.durability.refuses_writes()) else { return Ok(()) };
        let (name, why) = (&node.config.name, node.persistence.failure().unwrap_or_default());
        let message =
            format!("MISCONF {name} refuses writes until its disk works again, as --fsync always asks: {why}");
        Err(Obstacle::Refused(Error::rejected(message)))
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
        let may_be_stale = options.routing == Routing::Follower
            && !spec.flags.has(Flags::WRITE.and(Flags::ROAMS))
            && !self.is_sync(options);
        if may_be_stale && followed_epoch.is_some() && assignment.is_in_sync(me) && self.has_quorum_lease {
            return Ok(());
        }
        Err(Obstacle::NotHere(Outcome::Elsewhere(assignment.primary)))
    }

    /// Evicts for a write to these slots, but only if it is going to run here.
    #[inline]
    pub(super) fn make_room(
        &mut self,
        bytes: usize,
        slots: &[u16],
        spec: &Spec,
        options: Options,
    ) -> Result<(), Obstacle> {
        let keyspace = self.keyspace();
        if keyspace.budget.excess(bytes) == 0 && bytes <= keyspace.budget.max_write_bytes() {
            return Ok(());
        }
        for &slot in slots {
            let admission = self.admission(slot, spec);
            self.admit(admission, slot, spec, options)?;
        }
        self.release();
        keyspace.make_room(bytes, Some(keyspace.shard_of(slots[0]))).map_err(|shortage| match shortage {
            Shortage::TooLarge => Obstacle::Refused(Error::too_large(bytes, keyspace.budget.max_memory())),
            // The primaries that this node follows have been asked to evict.
            Shortage::Full
                if self.view.map.settings.eviction.evicts_any_key() && keyspace.led_and_followed_bytes().1 > 0 =>
            {
                Obstacle::NotHere(Outcome::Hold)
            }
            Shortage::Full => Obstacle::Refused(Error::FULL),
        })
    }
}
