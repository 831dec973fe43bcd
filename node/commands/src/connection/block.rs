//! Several commands as one, which is then routed, admitted and confirmed like any other.
//!
//! ```text
//! block = name key guard_count guard* step*
//! guard = database key stamp                 see `observe::Watches`
//! step  = database word_count word*
//! ```
//!
//! Its result is an array with each step's, or a null array if a guard's key has changed. No step waits.

use bytes::Bytes;
use prost::Message;
use ringcache_base::limits::MAX_REPLY_BYTES;
use ringcache_base::{Error, Reply, Result, ValueReply, write_value};
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;
use ringcache_store::Access;

use crate::args::{Args, at_least, database, number};
use crate::handler::rows::*;
use crate::handler::{Call, Flags, Guard, Sender, Spec};

const READING: &str = "ringcache.read";
const WRITING: &str = "ringcache.write";
/// Answers with the stamp of a key, which it is given if it has none.
pub(crate) const WATCH: &str = "ringcache.watch";

const BLOCK: Flags = INTERNAL.union(Flags::RUNS_COMMANDS).union(Flags::USES_UNDECLARED_KEYS);

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Transactions", rows: &[
    keyed(READING, -3, BLOCK.union(READ), KEY, |c, r| run(c, r, false), ""),
    keyed(WRITING, -3, BLOCK.union(WRITE), KEY, |c, r| run(c, r, true), ""),
    keyed(WATCH, 2, INTERNAL.union(READ), KEY, watch, ""),
] };

/// A block, being built.
pub struct Block(Vec<Bytes>);

impl Block {
    /// `key` is any key of the slot.
    pub fn new(key: Bytes) -> Self {
        Self::guarded(key, &[])
    }

    /// The block runs only if none of the guards' keys has changed.
    pub(crate) fn guarded(key: Bytes, guards: &[Guard]) -> Self {
        let mut words = vec![READING.into(), key, number(guards.len())];
        words.extend(guards.iter().flat_map(|guard| [number(guard.db), guard.key.clone(), number(guard.stamp)]));
        Self(words)
    }

    pub fn push(&mut self, spec: &Spec, db: u8, args: &[Bytes]) {
        if spec.flags.intersects(Flags::WRITE) {
            self.0[0] = WRITING.into();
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
    let (mut args, now_ms, mut is_intact) = (Args::new(&call.args[2..]), call.now_ms, true);
    for _ in 0..args.integer()? {
        call.first_key.db = database(args.value()?)?;
        let (shard, key) = call.reach(args.value()?).ok_or(Error::CROSS_SLOT)?;
        // A key that has expired since has changed, whether or not that has been noticed.
        shard.get(&key, now_ms, Access::Update);
        is_intact &= shard.sink.observers.watches.stamp((&key).into(), shard.sink.copies.epoch(key.slot))
            == Some(args.integer()?);
    }
    let steps = parse_steps(call, args.rest(), may_write)?;
    if !is_intact {
        reply.null_array();
        return Ok(());
    }
    reply.array(steps.len());
    let (mut result, mut bytes) = (ValueReply::default(), 0);
    for (db, spec, args) in steps {
        call.first_key.db = db;
        let value = call
            .run_inner(Sender::Client(call.client), spec, args, &mut result)
            .map_or_else(Into::into, |()| result.take());
        bytes += held_bytes(&value);
        if bytes > MAX_REPLY_BYTES { reply.fail(&Error::REPLY_TOO_LARGE) } else { write_value(&value, reply) }
    }
    Ok(())
}

/// The memory of a result, which for many short items is far more than their encoding.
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
        if spec.keys.indexes(args).any(|index| call.reach(args[index]).is_none()) {
            return Err(Error::CROSS_SLOT);
        }
        steps.push((database(db)?, spec, args));
    }
    if words.is_empty() { Ok(steps) } else { Err(Error::SYNTAX) }
}
