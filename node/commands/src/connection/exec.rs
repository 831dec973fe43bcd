//! Running a transaction.
//!
//! A transaction's commands on keys become one [`Block`] for each slot, and a block is atomic. Commands that touch no
//! data, such as `PUBLISH`, run after those blocks. A command that covers the cluster, such as `FLUSHDB`, cuts the
//! transaction into two stages, and runs between them. In a whole database, and in a cluster of one node, all commands on
//! data go into a single block.

use bytes::Bytes;
use hashbrown::HashSet;
use ringcache_base::{Error, Result};
use ringcache_cluster::Views;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Routing, Value};
use ringcache_telemetry::Counters;

use super::plan::{Plan, Scope, SlotBlock, keys_of};
use super::scripts::inline;
use crate::handler::{Flags, Handler, QueuedCommand, Route, Scripts, Session, Table, Transaction};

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
    counters: &Counters,
) -> Result<Value> {
    let Transaction { guards, mut steps, .. } = transaction;
    let is_forwarded = session.routing == Routing::Forward;
    let is_single_node = is_forwarded && views.get().is_some_and(|view| view.is_alone);
    let scope = Scope::of(&guards, &steps, session.db, views.layout(), is_single_node);
    let may_split = is_forwarded && guards.is_empty() && views.settings(|settings| settings.split_transactions);
    if !scope.allows(&guards, &steps, may_split) {
        counters.count_cross_slot_error(scope.db);
        return Err(Error::CROSS_SLOT);
    }
    if !guards.is_empty() && steps.iter().skip_while(|step| !scope.is_barrier(step)).any(|step| scope.joins_block(step))
    {
        return Err(UNGUARDED);
    }
    let mut loaded: Vec<Value> = Vec::new();
    for step in steps.iter().rev().filter(|step| step.spec.flags.contains(Flags::LOADS_SCRIPT)) {
        loaded.push(router.run_keyless(session, step.spec, session.command(step.args.clone())).await);
    }
    inline_scripts(&mut steps, &scope, scripts, router, table).await?;
    let mut results: Vec<Value> = Vec::with_capacity(steps.len());
    let mut block_count: usize = 0;
    let stages = steps.split_inclusive(|step| scope.is_barrier(step)).chain(steps.is_empty().then_some(&[][..]));
    for (number, stage) in stages.enumerate() {
        let plan = Plan::new(stage, if number == 0 { &guards } else { &[] }, &scope);
        block_count += plan.blocks.len();
        let mut parts = match run_blocks(plan, stage.len(), session, router, views.version()).await {
            Outcome::Ran(parts) => parts,
            Outcome::Stopped(value) if number == 0 => return Ok(value),
            Outcome::Stopped(value) => vec![vec![(0, value)]; stage.len()],
        };
        for (step, parts) in stage.iter().zip(&mut parts) {
            results.push(match step.spec.handler {
                _ if step.spec.flags.contains(Flags::LOADS_SCRIPT) => loaded.pop().unwrap_or_default(),
                _ if !scope.joins_block(step) => {
                    let command = session.command(step.args.clone());
                    router.run_keyless(session, step.spec, command).await
                }
                Handler::Keyed(_, Some(merge)) if parts.len() > 1 => {
                    let keys: Vec<(u16, Bytes)> =
                        keys_of(step).map(|(db, key)| (scope.slot_of(db, key), key.clone())).collect();
                    merge.apply(std::mem::take(parts), &keys, step.spec.flags.intersects(Flags::WRITE))
                }
                _ => parts.pop().unwrap_or_default().1,
            });
        }
    }
    if block_count > 1 {
        counters.count_split_transaction(scope.db);
    }
    Ok(results.into_iter().collect())
}

/// Makes the first use of a script in each slot carry the script's text. Later uses find it in that node's cache.
async fn inline_scripts(
    steps: &mut [QueuedCommand],
    scope: &Scope,
    scripts: &Scripts,
    router: &dyn Route,
    table: &Table,
) -> Result {
    let mut carried: HashSet<(Bytes, u16)> = HashSet::new();
    for step in steps.iter_mut().filter(|step| step.spec.flags.intersects(Flags::RUNS_SCRIPT)) {
        let is_first =
            carried.insert((step.args[1].clone(), scope.slot_of(step.db, step.spec.keys.first_of(&step.args))));
        // If no node has the script, the step is left as it is, and fails when it runs.
        if is_first && inline(scripts, router, step.spec, &mut step.args).await.is_ok() {
            step.spec = table.resolve(&step.args)?;
        }
    }
    Ok(())
}

enum Outcome {
    /// The blocks were sent. For each step, this has the slot and the result of each of its parts.
    Ran(Vec<Vec<(u16, Value)>>),
    /// The stage's only block did not run, or may not have run. The value is the reply that says why.
    Stopped(Value),
}

/// Runs a stage's blocks. `version` is the cluster map's version, which is noted with the writes for a later `WAIT`.
///
/// The blocks that wake nobody run side by side. Each of the others runs only once all before it have, so that a client
/// that it wakes finds the transaction's other writes.
async fn run_blocks(plan: Plan, step_count: usize, session: &mut Session, router: &dyn Route, version: u64) -> Outcome {
    let Plan { mut blocks, written_slots, is_keyless } = plan;
    written_slots.into_iter().for_each(|slot| session.note_write(slot, version));
    let is_only_block = blocks.len() == 1;
    let mut parts: Vec<Vec<(u16, Value)>> = vec![Vec::new(); step_count];
    let mut failure: Option<Value> = None;
    for group in blocks.chunk_by_mut(|_, next| next.rank.is_none()) {
        let commands = group.iter_mut().map(|SlotBlock { db, block, .. }| {
            let mut command = session.command(std::mem::take(block).into_args());
            command.database = (*db).into();
            if is_keyless {
                command.set_routing(Routing::Forward);
            }
            command
        });
        let results = match &failure {
            Some(failure) => vec![failure.clone(); commands.len()],
            None => router.run_each(commands.collect()).await,
        };
        for (SlotBlock { slot, steps, .. }, value) in group.iter().zip(results) {
            let values = match value.kind {
                Some(Kind::Array(values)) => values.items,
                _ if is_only_block => return Outcome::Stopped(value),
                _ => vec![failure.insert(value).clone(); steps.len()],
            };
            steps.iter().zip(values).for_each(|(&step, value)| parts[step].push((*slot, value)));
        }
    }
    Outcome::Ran(parts)
}
