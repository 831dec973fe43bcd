//! Works out which of a transaction's commands go into which slot's [`Block`].

use std::collections::BTreeMap;

use bytes::Bytes;
use ringcache_cluster::Layout;

use super::block::Block;
use crate::args::borrow;
use crate::handler::{Flags, Handler, QueuedCommand, WatchedKey};

/// Says how much of the keyspace one block of a transaction can use.
pub(super) struct Scope {
    reach: Reach,
    layout: Layout,
    /// This key of this database routes the guards, and the steps that name no key.
    pub(super) db: u8,
    key: Bytes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    /// The cluster is one node, so a block can use any key.
    Everything,
    /// The transaction stays within one whole database.
    Database,
    Slot,
}

impl Scope {
    pub(super) fn of(
        guards: &[WatchedKey],
        steps: &[QueuedCommand],
        selected_db: u8,
        layout: Layout,
        is_single_node: bool,
    ) -> Self {
        let mut databases =
            guards.iter().map(|guard| guard.db).chain(steps.iter().filter(|step| uses_data(step)).map(|step| step.db));
        let first_db = databases.next().unwrap_or(selected_db);
        let reach = match layout.home_of(first_db) {
            _ if is_single_node => Reach::Everything,
            Some(_) if databases.all(|db| db == first_db) => Reach::Database,
            _ => Reach::Slot,
        };
        let (db, key) = all_keys(guards, steps).next().map_or((first_db, Bytes::new()), |(db, key)| (db, key.clone()));
        Self { reach, layout, db, key }
    }

    pub(super) fn slot_of(&self, db: u8, key: &[u8]) -> u16 {
        self.layout.slot_of(db, key)
    }

    /// Whether the transaction can run: it has one slot, or `may_split` is true and each of its commands can be split.
    pub(super) fn allows(&self, guards: &[WatchedKey], steps: &[QueuedCommand], may_split: bool) -> bool {
        let can_split = |step: &QueuedCommand| {
            !matches!(step.spec.handler, Handler::Keyed(_, None)) || self.share_slot(keys_of(step))
        };
        self.reach == Reach::Everything
            || if may_split { steps.iter().all(can_split) } else { self.share_slot(all_keys(guards, steps)) }
    }

    pub(super) fn joins_block(&self, step: &QueuedCommand) -> bool {
        match self.reach {
            Reach::Everything => uses_data(step),
            Reach::Database => uses_data(step) && !step.spec.flags.contains(Flags::ALL_DATABASES),
            Reach::Slot => matches!(step.spec.handler, Handler::Keyed(..)),
        }
    }

    /// Whether the step must run between the blocks before it and those after it. In a whole database, a command such as
    /// `INFO` runs after the block instead, so that the block stays in one piece.
    pub(super) fn is_barrier(&self, step: &QueuedCommand) -> bool {
        let can_wait = match step.spec.handler {
            Handler::Local(_) => true,
            _ => {
                step.spec.flags.contains(Flags::LOADS_SCRIPT)
                    || self.layout.home_of(step.db).is_some() && !uses_data(step)
            }
        };
        !self.joins_block(step) && !can_wait
    }

    fn share_slot<'k>(&self, keys: impl Iterator<Item = (u8, &'k Bytes)>) -> bool {
        let mut slots = keys.map(|(db, key)| self.slot_of(db, key));
        slots.next().is_none_or(|first| slots.all(|slot| slot == first))
    }
}

fn uses_data(step: &QueuedCommand) -> bool {
    matches!(step.spec.handler, Handler::Keyed(..) | Handler::Sweep(..)) || step.spec.with_every_shard.is_some()
}

/// Returns the keys that a step names, each with its database.
pub(super) fn keys_of(step: &QueuedCommand) -> impl Iterator<Item = (u8, &Bytes)> {
    let is_keyed = matches!(step.spec.handler, Handler::Keyed(..));
    let keys: Vec<(u8, usize)> = step.spec.keys_in(&borrow(&step.args), step.db).filter(|_| is_keyed).collect();
    keys.into_iter().map(|(db, index)| (db, &step.args[index]))
}

fn all_keys<'a>(guards: &'a [WatchedKey], steps: &'a [QueuedCommand]) -> impl Iterator<Item = (u8, &'a Bytes)> {
    guards.iter().map(|guard| (guard.db, &guard.key)).chain(steps.iter().flat_map(keys_of))
}

/// Holds the blocks of one stage.
pub(super) struct Plan {
    /// The blocks that wake nobody come first, and the others follow by their `rank`.
    pub(super) blocks: Vec<SlotBlock>,
    /// `None` stands for every slot.
    pub(super) written_slots: Vec<Option<u16>>,
    /// No step names a key, so the client could not have chosen the right node, and the block may be forwarded.
    pub(super) is_keyless: bool,
}

pub(super) struct SlotBlock {
    pub(super) slot: u16,
    /// The key that routes the block is in this database.
    pub(super) db: u8,
    pub(super) block: Block,
    /// These steps have a part in the block.
    pub(super) steps: Vec<usize>,
    /// This is the last step that writes and wakes nobody, as one that stores a job's data does.
    last_plain_write: Option<usize>,
    /// A block that may wake others is ranked by the last plain write before its last waking step, or else by that step. So
    /// where two blocks each have a write before the other's waking step, the one with the data goes first.
    pub(super) rank: Option<usize>,
}

impl Plan {
    pub(super) fn new(stage: &[QueuedCommand], guards: &[WatchedKey], scope: &Scope) -> Self {
        let mut blocks: BTreeMap<u16, SlotBlock> = BTreeMap::new();
        let mut written_slots: Vec<Option<u16>> = Vec::new();
        let new = |db: u8, key: &Bytes| SlotBlock {
            slot: scope.slot_of(db, key),
            db,
            block: Block::guarded(key.clone(), guards),
            steps: Vec::new(),
            last_plain_write: None,
            rank: None,
        };
        if !guards.is_empty() {
            blocks.insert(scope.slot_of(scope.db, &scope.key), new(scope.db, &scope.key));
        }
        for (index, step) in stage.iter().enumerate().filter(|(_, step)| scope.joins_block(step)) {
            let mut add = |args: &[Bytes]| {
                let (db, key) = match step.spec.keys.indexes(args).next() {
                    Some(key) if scope.reach == Reach::Slot => (step.db, &args[key]),
                    None if scope.reach == Reach::Slot && step.db != scope.db && guards.is_empty() => {
                        (step.db, &scope.key)
                    }
                    _ => (scope.db, &scope.key),
                };
                let slot = scope.slot_of(db, key);
                let block = blocks.entry(slot).or_insert_with(|| new(db, key));
                block.block.push(step.spec, step.db, args);
                block.steps.push(index);
                if step.spec.flags.contains(Flags::WAKES) {
                    block.rank = block.last_plain_write.or(Some(index));
                } else if step.spec.flags.contains(Flags::WRITE) {
                    block.last_plain_write = Some(index);
                }
                if step.spec.flags.contains(Flags::WRITE) {
                    written_slots.push((scope.reach != Reach::Everything).then_some(slot));
                }
            };
            match step.spec.handler {
                Handler::Keyed(_, Some(_)) if scope.reach == Reach::Slot => {
                    step.spec
                        .keys
                        .split(&step.args, |key| scope.slot_of(step.db, key))
                        .values()
                        .for_each(|args| add(args));
                }
                _ => add(&step.args),
            }
        }
        let mut blocks: Vec<SlotBlock> = blocks.into_values().collect();
        blocks.sort_by_key(|block| block.rank);
        Self { blocks, written_slots, is_keyless: all_keys(guards, stage).next().is_none() }
    }
}
