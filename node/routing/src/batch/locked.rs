//! Runs one command whose shards are locked.

use prost::Message;
use ringcache_base::clock::Millis;
use ringcache_base::{Error, Reply, ValueReply, is_null, write_value};
use ringcache_commands::{Attempt, KeyedCommand};
use ringcache_engine::{Recalled, RequestId, Shard, ShardGuard, locks};
use ringcache_proto::v1::Value;
use ringcache_store::Key;

use super::Running;
use crate::admission::{Gate, Obstacle, Outcome};
use crate::options::Options;

/// Admits a command whose shards are locked, runs it, and notes what its reply must wait for.
#[inline]
pub(super) fn run_locked(
    gate: &mut Gate<'_>,
    command: &Running<'_>,
    shards: &mut [ShardGuard<'_>],
    is_retry: bool,
    reply: &mut dyn Reply,
) -> Result<Attempt, Obstacle> {
    let Running { spec, args, first_key, options, client, has_every_slot, .. } = *command;
    let keyspace = &gate.executor.replicator.keyspace;
    gate.clock.catch_up();
    let valid_until = admit_every_slot(gate, command, shards)?;

    shards.iter_mut().for_each(|shard| locks::follow_wall_clock(shard, gate.clock.now()));
    let now_ms = gate.clock.unix_ms();
    let view = gate.view;
    let Options { user, origin, .. } = options;
    let keyed = KeyedCommand { spec, args, first_key, now_ms, view, has_every_slot, is_retry, client, user, origin };
    let attempt = match options.request {
        None => gate.executor.dispatcher.run_keyed(keyed, shards, reply),
        Some(id) => run_once(gate, id, keyed, shards, reply),
    };
    shards.iter_mut().for_each(|shard| gate.collect_ready(shard));
    if attempt != Attempt::Answered {
        return Ok(attempt);
    }

    if command.is_timed {
        gate.clock.read();
    }
    for &slot in command.slots {
        gate.add_tickets(&shards[keyspace.position_among(shards, slot)], slot, valid_until, spec, options);
    }
    if has_every_slot {
        // The command may have written keys of any shard. A shard's first slot stands for its log.
        shards.iter().for_each(|shard| gate.add_tickets(shard, shard.index() as u16, Millis::MAX, spec, options));
    }
    Ok(Attempt::Answered)
}

/// Admits the command on each of its slots. Returns the time at which the earliest of the leases behind those permits
/// ends.
#[inline]
fn admit_every_slot(gate: &Gate<'_>, command: &Running<'_>, shards: &[ShardGuard<'_>]) -> Result<Millis, Obstacle> {
    let view = gate.view;
    let replicator = &gate.executor.replicator;
    // The slots of undeclared keys are not admitted one by one, which is safe only while no other node has joined.
    if command.has_every_slot && replicator.newest_version() != view.map.version {
        return Err(Obstacle::NotHere(Outcome::Hold));
    }
    let mut valid_until = Millis::MAX;
    for &slot in command.slots {
        let shard = &shards[replicator.keyspace.position_among(shards, slot)];
        let permit = gate.admit(shard, slot, command.spec, command.options)?;
        // A follower may not remove expired elements, and so cannot hide them.
        if permit.is_follower && has_due_key(gate, command, shard) {
            return Err(Obstacle::NotHere(Outcome::Elsewhere(view.map.slots.get(slot).primary)));
        }
        valid_until = valid_until.min(permit.valid_until);
    }
    Ok(valid_until)
}

/// Returns whether one of the command's keys, which are all in one slot, has expired or has an element that has.
fn has_due_key(gate: &Gate<'_>, command: &Running<'_>, shard: &Shard) -> bool {
    let Key { slot, db, .. } = command.first_key;
    command.spec.keys.indexes(command.args).any(|index| {
        let key = gate.view.hasher.key(slot, db, command.args[index]);
        shard.peek(&key).is_some_and(|entry| entry.is_due(gate.clock.unix_ms()))
    })
}

/// Answers a command that has run before with its first reply. Otherwise runs it, and keeps the reply.
fn run_once(
    gate: &Gate<'_>,
    id: RequestId,
    command: KeyedCommand<'_>,
    shards: &mut [ShardGuard<'_>],
    reply: &mut dyn Reply,
) -> Attempt {
    let (spec, slot) = (command.spec, command.first_key.slot);
    let own = gate.executor.replicator.keyspace.position_among(shards, slot);

    let value = match shards[own].sink.replies.recall(id) {
        Some(Recalled::Reply(bytes)) => Value::decode(bytes).unwrap_or_else(|_| Error::REPLY_LOST.into()),
        Some(Recalled::Forgotten) => Error::REPLY_LOST.into(),
        None => {
            let mut result = ValueReply::default();
            if let attempt @ Attempt::NeedsRoom(_) = gate.executor.dispatcher.run_keyed(command, shards, &mut result) {
                return attempt;
            }
            let value = result.take();
            // A blocked command that has found nothing is to run again under the same id.
            if !(spec.blocking.is_some() && is_null(&value)) {
                shards[own].sink.keep_reply(slot, id, &value.encode_to_vec());
            }
            value
        }
    };
    write_value(&value, reply);
    Attempt::Answered
}
