//! Running a transaction.
//!
//! A transaction's commands on keys become one [`Block`] for each slot, and a block is atomic. Commands that touch no
//! data, such as `PUBLISH`, run after those blocks. A command that covers the cluster, such as `FLUSHDB`, cuts the
//! transaction into two stages, and runs between them. In a cluster of one node, all commands on data go into a single
//! block.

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
use crate::handler::{Flags, Handler, QueuedCommand, Route, Scripts, Session, Table, Transaction, WatchedKey};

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
    let is_single_node = session.routing == Routing::Forward && views.get().is_some_and(|view| view.is_alone);
    let may_split = session.routing == Routing::Forward
        && guards.is_empty()
        && views.settings(|settings| settings.split_transactions);
    let routing_key = if is_single_node { Bytes::new() } else { check_slots(&guards, &steps, may_split)? };
    let is_barrier =
        |step: &QueuedCommand| !joins_block(step, is_single_node) && !matches!(step.spec.handler, Handler::Local(_));
    if !guards.is_empty()
        && steps.iter().skip_while(|step| !is_barrier(step)).any(|step| joins_block(step, is_single_node))
    {
        return Err(UNGUARDED);
    }
    inline_scripts(&mut steps, scripts, router, table).await?;

    let mut results: Vec<Value> = Vec::with_capacity(steps.len());
    let stages = steps.split_inclusive(is_barrier).chain(steps.is_empty().then_some(&[][..]));
    for (number, stage) in stages.enumerate() {
        let guards = if number == 0 { &guards[..] } else { &[] };
        let plan = Plan::new(stage, guards, &routing_key, is_single_node);
        let mut parts = match run_blocks(plan, session, router, views.version()).await {
            Outcome::Ran(parts) => parts,
            Outcome::Stopped(value) if number == 0 => return Ok(value),
            Outcome::Stopped(value) => vec![vec![(0, value)]; stage.len()],
        };
        for (step, parts) in stage.iter().zip(&mut parts) {
            results.push(match step.spec.handler {
                _ if !joins_block(step, is_single_node) => {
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

/// Makes the first use of a script in each slot carry the script's text. Later uses find it in that node's cache.
async fn inline_scripts(steps: &mut [QueuedCommand], scripts: &Scripts, router: &dyn Route, table: &Table) -> Result {
    let mut carried: HashSet<(Bytes, u16)> = HashSet::new();
    for step in steps.iter_mut().filter(|step| step.spec.flags.intersects(Flags::RUNS_SCRIPT)) {
        let is_first = carried.insert((step.args[1].clone(), slot_of(step.spec.keys.first_of(&step.args))));
        // If no node has the script, the step is left as it is, and fails when it runs.
        if is_first && inline(scripts, router, step.spec, &mut step.args).await.is_ok() {
            step.spec = table.resolve(&step.args)?;
        }
    }
    Ok(())
}

fn joins_block(step: &QueuedCommand, is_single_node: bool) -> bool {
    match step.spec.handler {
        Handler::Keyed(..) => true,
        Handler::Sweep(..) => is_single_node,
        _ => is_single_node && step.spec.with_every_shard.is_some(),
    }
}

fn keys_of(step: &QueuedCommand) -> impl Iterator<Item = &Bytes> {
    let is_keyed = matches!(step.spec.handler, Handler::Keyed(..));
    step.spec.keys.indexes(&step.args).filter(move |_| is_keyed).map(|index| &step.args[index])
}

/// Refuses a transaction that spans slots and cannot be split. Returns its first key, by which the guards and the
/// scripts without keys are routed.
fn check_slots(guards: &[WatchedKey], steps: &[QueuedCommand], may_split: bool) -> Result<Bytes> {
    fn spans_slots<'k>(mut keys: impl Iterator<Item = &'k Bytes>) -> bool {
        keys.next().is_some_and(|first| keys.any(|key| slot_of(key) != slot_of(first)))
    }
    let keys = || guards.iter().map(|guard| &guard.key).chain(steps.iter().flat_map(keys_of));
    let is_unsplittable =
        |step: &QueuedCommand| matches!(step.spec.handler, Handler::Keyed(_, None)) && spans_slots(keys_of(step));
    match if may_split { steps.iter().any(is_unsplittable) } else { spans_slots(keys()) } {
        true => Err(Error::CROSS_SLOT),
        false => Ok(keys().next().cloned().unwrap_or_default()),
    }
}

/// The blocks of one stage, by slot, each with the steps that have a part in it.
struct Plan {
    blocks: BTreeMap<u16, (Block, Vec<usize>)>,
    step_count: usize,
    written_slots: Vec<Option<u16>>,
    /// No step names a key, so the client could not have chosen the right node, and the block may be forwarded.
    is_keyless: bool,
}

impl Plan {
    fn new(stage: &[QueuedCommand], guards: &[WatchedKey], routing_key: &Bytes, is_single_node: bool) -> Self {
        let is_keyless = guards.is_empty() && stage.iter().flat_map(keys_of).next().is_none();
        let mut plan = Self { blocks: BTreeMap::new(), step_count: stage.len(), written_slots: Vec::new(), is_keyless };
        if !guards.is_empty() {
            plan.blocks.insert(slot_of(routing_key), (Block::guarded(routing_key.clone(), guards), Vec::new()));
        }
        for (index, step) in stage.iter().enumerate().filter(|(_, step)| joins_block(step, is_single_node)) {
            let mut add = |args: &[Bytes]| {
                let key = step
                    .spec
                    .keys
                    .indexes(args)
                    .next()
                    .filter(|_| !is_single_node)
                    .map_or(routing_key, |key| &args[key]);
                let new = || (Block::new(key.clone()), Vec::new());
                let (block, steps) = plan.blocks.entry(slot_of(key)).or_insert_with(new);
                block.push(step.spec, step.db, args);
                steps.push(index);
                if step.spec.flags.intersects(Flags::WRITE) {
                    plan.written_slots.push((!is_single_node).then(|| slot_of(key)));
                }
            };
            match step.spec.handler {
                Handler::Keyed(_, Some(_)) if !is_single_node => {
                    step.spec.keys.split(&step.args).values().for_each(|args| add(args))
                }
                _ => add(&step.args),
            }
        }
        plan
    }
}

enum Outcome {
    /// The blocks were sent. For each step, this has the slot and the result of each of its parts.
    Ran(Vec<Vec<(u16, Value)>>),
    /// The stage's only block did not run, or may not have run. The value is the reply that says why.
    Stopped(Value),
}

/// Runs a stage's blocks. `version` is the cluster map's version, which is noted with the writes for a later `WAIT`.
async fn run_blocks(plan: Plan, session: &mut Session, router: &dyn Route, version: u64) -> Outcome {
    plan.written_slots.into_iter().for_each(|slot| session.note_write(slot, version));
    let mut commands = Vec::new();
    let mut owners = Vec::new();
    for (slot, (block, steps)) in plan.blocks {
        let mut command = session.command(block.into_args());
        if plan.is_keyless {
            command.set_routing(Routing::Forward);
        }
        commands.push(command);
        owners.push((slot, steps));
    }
    let is_only_block = commands.len() == 1;
    let mut parts = vec![Vec::new(); plan.step_count];
    for ((slot, steps), value) in owners.into_iter().zip(router.run_each(commands).await) {
        let values = match value.kind {
            Some(Kind::Array(values)) => values.items,
            _ if is_only_block => return Outcome::Stopped(value),
            _ => vec![value; steps.len()],
        };
        steps.into_iter().zip(values).for_each(|(step, value)| parts[step].push((slot, value)));
    }
    Outcome::Ran(parts)
}
