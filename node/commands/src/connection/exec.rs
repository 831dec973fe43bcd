//! Running a transaction.
//!
//! Its commands on keys become one [`Block`] for each slot, and a block is atomic. Commands that touch no data, such as
//! `PUBLISH`, run after those blocks. One that covers the cluster, such as `FLUSHDB`, cuts the transaction in two, and
//! runs in between. In a cluster of one node, everything on data goes into a single block.

use std::collections::BTreeMap;

use bytes::Bytes;
use hashbrown::HashSet;
use ringcache_base::{Error, Result};
use ringcache_cluster::Views;
use ringcache_proto::slot_of;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Routing, Value};

use super::block::Block;
use super::scripts::inline;
use crate::handler::{Flags, Guard, Handler, QueuedCommand, Route, Scripts, Session, Table, Transaction};

const UNGUARDED: Error = Error::fixed(
    "EXECABORT Transaction discarded because WATCH cannot cover what follows a command on the whole cluster.",
);

pub(super) async fn run(
    transaction: Transaction,
    session: &mut Session,
    router: &dyn Route,
    table: &Table,
    views: &Views,
    scripts: &Scripts,
) -> Result<Value> {
    let Transaction { guards, mut steps, .. } = transaction;
    let is_whole = session.routing == Routing::Forward && views.get().is_some_and(|view| view.is_alone);
    let may_split =
        session.routing == Routing::Forward && guards.is_empty() && views.settings(|it| it.split_transactions);
    let home = if is_whole { Bytes::new() } else { check_slots(&guards, &steps, may_split)? };
    let is_barrier =
        |step: &QueuedCommand| !joins_block(step, is_whole) && !matches!(step.spec.handler, Handler::Local(_));
    if !guards.is_empty() && steps.iter().skip_while(|step| !is_barrier(step)).any(|step| joins_block(step, is_whole)) {
        return Err(UNGUARDED);
    }
    inline_scripts(&mut steps, scripts, router, table).await?;

    let mut results: Vec<Value> = Vec::with_capacity(steps.len());
    let stages = steps.split_inclusive(is_barrier).chain(steps.is_empty().then_some(&[][..]));
    for (number, stage) in stages.enumerate() {
        let guards = if number == 0 { &guards[..] } else { &[] };
        let mut parts =
            match run_blocks(Plan::new(stage, guards, &home, is_whole), session, router, views.version()).await {
                Outcome::Ran(parts) => parts,
                Outcome::Stopped(value) if number == 0 => return Ok(value),
                Outcome::Stopped(value) => vec![vec![(0, value)]; stage.len()],
            };
        for (step, parts) in stage.iter().zip(&mut parts) {
            results.push(match step.spec.handler {
                _ if !joins_block(step, is_whole) => {
                    let command = session.command(step.args.clone());
                    router.run_keyless(session, step.spec, command).await
                }
                Handler::Keyed(_, Some(merge)) if parts.len() > 1 => {
                    let slots: Vec<u16> = keys_of(step).map(|key| slot_of(key)).collect();
                    merge.apply(std::mem::take(parts), &slots, step.spec.flags.intersects(Flags::WRITE))
                }
                _ => parts.pop().unwrap_or_default().1,
            });
        }
    }
    Ok(results.into_iter().collect())
}

/// The first use of a script in each slot carries its text, for the rest to find there.
async fn inline_scripts(steps: &mut [QueuedCommand], scripts: &Scripts, router: &dyn Route, table: &Table) -> Result {
    let mut carried: HashSet<(Bytes, u16)> = HashSet::new();
    for step in steps.iter_mut().filter(|step| step.spec.flags.intersects(Flags::RUNS_SCRIPT)) {
        let is_first = carried.insert((step.args[1].clone(), slot_of(step.spec.keys.first_of(&step.args))));
        // A script that no node has fails in its turn.
        if is_first && inline(scripts, router, step.spec, &mut step.args).await.is_ok() {
            step.spec = table.resolve(&step.args)?;
        }
    }
    Ok(())
}

fn joins_block(step: &QueuedCommand, is_whole: bool) -> bool {
    match step.spec.handler {
        Handler::Keyed(..) => true,
        Handler::Sweep(..) => is_whole,
        _ => is_whole && step.spec.with_every_shard.is_some(),
    }
}

fn keys_of(step: &QueuedCommand) -> impl Iterator<Item = &Bytes> {
    let is_keyed = matches!(step.spec.handler, Handler::Keyed(..));
    step.spec.keys.indexes(&step.args).filter(move |_| is_keyed).map(|index| &step.args[index])
}

/// Refuses what spans slots and cannot be split. Returns the first key, by which the guards and keyless scripts go.
fn check_slots(guards: &[Guard], steps: &[QueuedCommand], may_split: bool) -> Result<Bytes> {
    fn spans<'k>(mut keys: impl Iterator<Item = &'k Bytes>) -> bool {
        keys.next().is_some_and(|first| keys.any(|key| slot_of(key) != slot_of(first)))
    }
    let keys = || guards.iter().map(|guard| &guard.key).chain(steps.iter().flat_map(keys_of));
    let is_stuck = |step: &QueuedCommand| matches!(step.spec.handler, Handler::Keyed(_, None)) && spans(keys_of(step));
    match if may_split { steps.iter().any(is_stuck) } else { spans(keys()) } {
        true => Err(Error::CROSS_SLOT),
        false => Ok(keys().next().cloned().unwrap_or_default()),
    }
}

/// The blocks of one stage, by slot, each with the steps that have a part in it.
struct Plan {
    blocks: BTreeMap<u16, (Block, Vec<usize>)>,
    step_count: usize,
    written_slots: Vec<Option<u16>>,
    /// No step names a key, so the client could not have known where to go.
    is_keyless: bool,
}

impl Plan {
    fn new(stage: &[QueuedCommand], guards: &[Guard], home: &Bytes, is_whole: bool) -> Self {
        let is_keyless = guards.is_empty() && stage.iter().flat_map(keys_of).next().is_none();
        let mut plan = Self { blocks: BTreeMap::new(), step_count: stage.len(), written_slots: Vec::new(), is_keyless };
        if !guards.is_empty() {
            plan.blocks.insert(slot_of(home), (Block::guarded(home.clone(), guards), Vec::new()));
        }
        for (index, step) in stage.iter().enumerate().filter(|(_, step)| joins_block(step, is_whole)) {
            let mut add = |args: &[Bytes]| {
                let key = step.spec.keys.indexes(args).next().filter(|_| !is_whole).map_or(home, |key| &args[key]);
                let new = || (Block::new(key.clone()), Vec::new());
                let (block, steps) = plan.blocks.entry(slot_of(key)).or_insert_with(new);
                block.push(step.spec, step.db, args);
                steps.push(index);
                plan.written_slots
                    .extend(step.spec.flags.intersects(Flags::WRITE).then_some((!is_whole).then(|| slot_of(key))));
            };
            match step.spec.handler {
                Handler::Keyed(_, Some(_)) if !is_whole => {
                    step.spec.keys.split(&step.args).values().for_each(|args| add(args))
                }
                _ => add(&step.args),
            }
        }
        plan
    }
}

enum Outcome {
    /// For each step, the results of its parts, by slot.
    Ran(Vec<Vec<(u16, Value)>>),
    /// The only block was not run, or may not have been, and this says why.
    Stopped(Value),
}

/// `version` is that of the map, for a later `WAIT`.
async fn run_blocks(plan: Plan, session: &mut Session, router: &dyn Route, version: u64) -> Outcome {
    plan.written_slots.into_iter().for_each(|slot| session.note_write(slot, version));
    let (mut commands, mut owners) = (Vec::new(), Vec::new());
    for (slot, (block, steps)) in plan.blocks {
        let mut command = session.command(block.into_args());
        if plan.is_keyless {
            command.set_routing(Routing::Forward);
        }
        commands.push(command);
        owners.push((slot, steps));
    }
    let (is_single, mut parts) = (commands.len() == 1, vec![Vec::new(); plan.step_count]);
    for ((slot, steps), value) in owners.into_iter().zip(router.run_each(commands).await) {
        let values = match value.kind {
            Some(Kind::Array(values)) => values.items,
            _ if is_single => return Outcome::Stopped(value),
            _ => vec![value; steps.len()],
        };
        steps.into_iter().zip(values).for_each(|(step, value)| parts[step].push((slot, value)));
    }
    Outcome::Ran(parts)
}
