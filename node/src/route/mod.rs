//! From a parsed command to its reply: run it here, hold it, redirect it or forward it.
//!
//! A [`Batch`] is the fast path. It runs what this node can serve at once, with no allocation and no waiting. Whatever
//! it leaves goes to [`run_all`].

mod admission;
mod batch;
mod blocking;
mod exec;
mod forward;
mod options;
mod prefetch;
mod scatter;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ringcache_base::limits::{Limits, MAX_ARGS};
use ringcache_base::{Error, Front, Result, ValueReply, clock};
use ringcache_cluster::{Settings, Slots};
use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::{Command, Value};
use smallvec::SmallVec;

use self::blocking::block;
use self::scatter::Scatter;
use crate::command::{self, Context, Flags, Handler, Session, Spec, scripts};
use crate::node::Node;
use crate::replication::{Progress, Ticket};
use crate::telemetry::{Sender, SlowLog, show};

pub(crate) use self::batch::{Batch, Outcome};
pub(crate) use self::blocking::{Want, await_here};
pub(crate) use self::exec::exec;
pub(crate) use self::forward::{Forwarder, broadcast, on_other_nodes};
pub(crate) use self::options::Options;
pub(crate) use self::prefetch::{ENTRY_LEAD, Prepared};

/// A waiter looks again after this long even if nothing signalled, since leases also change with time alone.
const RECHECK: Duration = Duration::from_millis(20);

/// A sweep's arguments are repeated for each of hundreds of pieces.
const MAX_SWEEP_BYTES: usize = 8 << 10;
const BLOCK_LEEWAY_BYTES: usize = 8 << 20;

pub(crate) type Words<'a> = SmallVec<[&'a [u8]; 8]>;

#[inline]
pub(crate) fn borrow(args: &[Bytes]) -> Words<'_> {
    args.iter().map(|arg| &**arg).collect()
}

/// Checks a command that came as a message. The RESP parser enforces the same limits as it reads.
#[inline]
pub(crate) fn check(command: &Command, limits: Limits) -> Result<(&'static Spec, Options)> {
    if command.args.len() > MAX_ARGS {
        return Err(Error::rejected(format!("ERR the command is over the limit of {MAX_ARGS} arguments")));
    }
    let spec = command::resolve(&command.args)?;
    // A block is put together here, of commands that have been checked.
    let leeway = if spec.flags.has(Flags::NESTS) && spec.flags.has(Flags::INTERNAL) { BLOCK_LEEWAY_BYTES } else { 0 };
    let bytes = ringcache_base::limits::check_sizes(
        &command.args,
        Limits { request_bytes: limits.request_bytes + leeway, ..limits },
    )?;
    if matches!(spec.handler, Handler::Sweep(..)) && bytes + command.args.len() * size_of::<Bytes>() > MAX_SWEEP_BYTES {
        return Err(Error::fixed("ERR the arguments of a command on the whole keyspace are over the limit of 8 KiB"));
    }
    Ok((spec, Options::of(command)?))
}

/// Runs commands wherever they belong, and reports each result with its command's index as soon as it is known.
///
/// Commands for one slot run in order. A command without keys runs after all before it, and before all after it.
/// So does one that blocks.
pub(crate) async fn run_all(node: &Arc<Node>, commands: Vec<Command>, mut done: impl FnMut(usize, Value) + Send) {
    let mut scatter = Scatter::new(node);
    for (index, mut command) in commands.into_iter().enumerate() {
        let mut checked = check(&command, node.limits());
        if checked.as_ref().is_ok_and(|(spec, _)| spec.flags.has(Flags::BY_SHA)) {
            checked = scripts::inline(node, &mut command.args).await.and_then(|()| check(&command, node.limits()));
        }
        match checked {
            Err(error) => done(index, error.into()),
            Ok((spec, options)) => match (&spec.handler, command.slots) {
                _ if spec.blocks_for.is_some() => {
                    scatter.run(&mut done).await;
                    done(index, block(node, spec, options, command).await);
                }
                (Handler::Keyed(..), _) => scatter.add_keyed(index, spec, options, command, &mut done),
                (Handler::Sweep(..), Some(range)) if range.first <= range.last && range.last < SLOT_COUNT.into() => {
                    let slots = range.first as u16..range.last as u16 + 1;
                    scatter.add_sweep(index, spec, options, command, [slots], true);
                }
                (Handler::Sweep(..), Some(_)) => done(index, Error::fixed("ERR invalid range of slots").into()),
                _ => {
                    scatter.run(&mut done).await;
                    let mut session = Session::new(Front::Grpc, options.routing, node.access.caller(options.user));
                    session.db = options.db;
                    done(index, run_keyless(node, &mut session, spec, command).await);
                }
            },
        }
    }
    scatter.run(&mut done).await;
}

/// As [`run_all`], with the results in order. It is boxed because commands that it runs call it in turn.
pub(crate) fn run_each(node: &Arc<Node>, commands: Vec<Command>) -> BoxFuture<'_, Vec<Value>> {
    Box::pin(async move {
        let mut values: Vec<Value> = vec![Value::default(); commands.len()];
        run_all(node, commands, |index, value| values[index] = value).await;
        values
    })
}

/// Runs a command that has no keys.
pub(crate) async fn run_keyless(
    node: &Arc<Node>,
    session: &mut Session,
    spec: &'static Spec,
    command: Command,
) -> Value {
    if session.front == Front::Grpc && spec.flags.has(Flags::SESSION) {
        let name = spec.title();
        return Error::rejected(format!(
            "ERR {name} needs a Redis connection; over gRPC, use the command's fields, or a script for a transaction"
        ))
        .into();
    }
    node.counters.count_command();
    // A sweep takes its command with it.
    let (args, start) = (command.args.clone(), node.settings(|it| SlowLog::start(it, spec, &command.args)));
    show(node, session.db, Sender::Client(session.client.as_deref()), spec, &args);
    let result = match spec.handler {
        Handler::Waiting(handler) => handler(node, session, &command.args).await,
        Handler::Local(handler) => {
            let mut reply = ValueReply::default();
            handler(&mut Context { args: &borrow(&command.args), node, session }, &mut reply).map(|()| reply.take())
        }
        _ => Ok(sweep(node, command, std::iter::once(0..SLOT_COUNT).collect()).await),
    };
    if let Some(start) = start {
        node.settings(|it| node.telemetry.slow_log.finish(it, start, (spec, &args), session.client.as_deref()));
    }
    result.unwrap_or_else(Value::from)
}

/// Runs a sweeping command over these slots: all of them if it forwards, else those that this node leads.
pub(crate) async fn sweep(node: &Arc<Node>, command: Command, slots: Vec<Slots>) -> Value {
    let (spec, options) = match check(&command, node.limits()) {
        Ok(checked) => checked,
        Err(error) => return error.into(),
    };
    let (mut scatter, mut result) = (Scatter::new(node), Value::default());
    scatter.add_sweep(0, spec, options, command, slots, false);
    scatter.run(&mut |_, value| result = value).await;
    result
}

/// Waits until each ticket is settled one way or the other. Returns the labels of those whose outcome is unknown.
pub(crate) async fn confirm<L>(node: &Node, mut tickets: Vec<(L, Ticket)>) -> Vec<L> {
    let deadline = clock::monotonic() + node.settings(Settings::hold_ms);
    let mut unknown: Vec<L> = Vec::new();
    while !tickets.is_empty() {
        let changed = node.replicator.changed.notified();
        let is_late = clock::monotonic() > deadline;
        for (label, ticket) in std::mem::take(&mut tickets) {
            match ticket.progress(&node.replicator) {
                Progress::Replicated => {}
                Progress::Waiting if !is_late => tickets.push((label, ticket)),
                Progress::Waiting | Progress::Unknown => unknown.push(label),
            }
        }
        if !tickets.is_empty() {
            let _ = tokio::time::timeout(RECHECK, changed).await;
        }
    }
    unknown
}
