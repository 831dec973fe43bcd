//! A block packs several commands into one, which is then routed, admitted and confirmed like any other command.
//!
//! ```text
//! block = name key guard_count guard* step*
//! guard = database key stamp                 see `observe::Watches`
//! step  = database word_count word*
//! ```
//!
//! A block's result is an array of its steps' results, or a null array if a guard's key has changed. No step waits.

use bytes::Bytes;
use prost::Message;
use ringcache_base::{Error, Reply, Result, ValueReply, write_value};
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;
use ringcache_store::Access;

use crate::args::{Args, at_least, database, number};
use crate::handler::rows::*;
use crate::handler::{Call, Flags, Sender, Spec, WatchedKey, stored_bytes};

const READ_BLOCK: &str = "ringcache.read";
const WRITE_BLOCK: &str = "ringcache.write";
/// This internal command replies with a key's watch stamp. A key that has no stamp is given one.
pub(crate) const WATCH: &str = "ringcache.watch";

const BLOCK: Flags = INTERNAL.union(Flags::RUNS_COMMANDS).union(Flags::USES_UNDECLARED_KEYS);

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Transactions", rows: &[
    keyed(READ_BLOCK, -3, BLOCK.union(READ), KEY, |c, r| run(c, r, false), ""),
    keyed(WRITE_BLOCK, -3, BLOCK.union(WRITE), KEY, |c, r| run(c, r, true), ""),
    keyed(WATCH, 2, INTERNAL.union(READ), KEY, watch, ""),
] };

/// A builder for the words of a block.
#[derive(Default)]
pub struct Block(Vec<Bytes>);

impl Block {
    /// Starts an empty block. It is routed by `key`, which may be any key of the block's slot.
    pub fn new(key: Bytes) -> Self {
        Self::guarded(key, &[])
    }

    /// Starts a block that runs only if none of the guards' keys has changed.
    pub(crate) fn guarded(key: Bytes, guards: &[WatchedKey]) -> Self {
        let mut words = vec![READ_BLOCK.into(), key, number(guards.len())];
        words.extend(guards.iter().flat_map(|guard| [number(guard.db), guard.key.clone(), number(guard.stamp)]));
        Self(words)
    }

    pub fn push(&mut self, spec: &Spec, db: u8, args: &[Bytes]) {
        if spec.flags.intersects(Flags::WRITE) {
            self.0[0] = WRITE_BLOCK.into();
        }
        self.0.extend([number(db), number(args.len())]);
        self.0.extend_from_slice(args);
    }

    pub fn into_args(self) -> Vec<Bytes> {
        self.0
    }
}

fn watch(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let exists = call.get_any(1, Access::Update).is_some();
    let (shard, key) = call.key();
    let epoch = shard.sink.copies.epoch(key.slot);
    reply.integer(shard.sink.observers.watches.watch((&key).into(), epoch, exists));
    Ok(())
}

fn run(call: &mut Call<'_, '_>, reply: &mut dyn Reply, may_write: bool) -> Result {
    let mut args = Args::new(&call.args[2..]);
    let now_ms = call.now_ms;
    let mut is_intact = true;
    for _ in 0..args.integer()? {
        call.first_key.db = database(args.value()?)?;
        let (shard, key) = call.accessible_key(call.first_key.db, args.value()?, Error::CROSS_SLOT)?;
        // A key that has expired since it was watched counts as changed. This lookup removes it if nothing else has
        // yet.
        shard.get(&key, now_ms, Access::Update);
        is_intact &= shard.sink.observers.watches.stamp((&key).into(), shard.sink.copies.epoch(key.slot))
            == Some(args.integer()?);
    }
    let steps = parse_steps(call, args.rest(), may_write)?;
    if !is_intact {
        reply.null_array();
        return Ok(());
    }
    // As in Redis, a transaction that would store more while there is no room is refused as a whole.
    let mut total_bytes = 0;
    for (db, spec, args) in steps.iter().filter(|(_, spec, _)| spec.flags.contains(Flags::GROWS)) {
        total_bytes += stored_bytes(args);
        call.check_no_evict_quota(spec.written_database(args, *db), total_bytes)?;
    }
    reply.array(steps.len());
    let mut result = ValueReply::default();
    let mut bytes = 0;
    for (db, spec, args) in steps {
        call.first_key.db = db;
        let value = call
            .run_inner(Sender::Client(call.client), spec, args, &mut result)
            .map_or_else(Into::into, |()| result.take());
        bytes += held_bytes(&value);
        match call.reply_limit().check(bytes) {
            Ok(()) => write_value(&value, reply),
            Err(error) => reply.fail(&error),
        }
    }
    Ok(())
}

/// Returns the memory that a result takes. For many short items, that is far more than their encoded size.
fn held_bytes(value: &Value) -> usize {
    size_of::<Value>()
        + match &value.kind {
            Some(Kind::Array(all) | Kind::Set(all) | Kind::Map(all) | Kind::Pairs(all)) => {
                all.items.iter().map(held_bytes).sum()
            }
            _ => value.encoded_len(),
        }
}

type Step<'a> = (u8, &'static Spec, &'a [&'a [u8]]);

/// Checks every step before any is run.
fn parse_steps<'a>(call: &mut Call<'_, '_>, mut words: &'a [&'a [u8]], may_write: bool) -> Result<Vec<Step<'a>>> {
    let mut steps: Vec<Step<'a>> = Vec::new();
    while let [db, count, rest @ ..] = words {
        let args;
        (args, words) = rest.split_at_checked(at_least(1, count, "ERR syntax error")?).ok_or(Error::SYNTAX)?;
        let spec = call.table().resolve(args)?;
        if spec.flags.intersects(INTERNAL.union(Flags::SESSION)) || spec.flags.intersects(Flags::WRITE) && !may_write {
            return Err(Error::SYNTAX);
        }
        let db = database(db)?;
        for (db, index) in spec.keys_in(args, db) {
            call.accessible_key(db, args[index], Error::CROSS_SLOT)?;
        }
        steps.push((db, spec, args));
    }
    if words.is_empty() { Ok(steps) } else { Err(Error::SYNTAX) }
}
