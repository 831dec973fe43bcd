//! Commands that report how a value is stored: `OBJECT`, `MEMORY USAGE` and `KEY.INSPECT`.

use ringcache_base::{Error, KeyPositions, Reply, Result};
use ringcache_store::{Access, Entry, Kind, integer};

use super::expiry::remaining_ms;
use crate::args::{self, is};
use crate::handler::rows::*;
use crate::handler::{Call, Flags};

const SECOND_WORD: KeyPositions = KeyPositions::range(2, 2);
/// Redis calls a string of up to this length `embstr`, because it shares an allocation with its header. Here longer
/// strings do too, but `OBJECT ENCODING` follows Redis's limit.
const EMBEDDED_BYTES: usize = 44;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Keys", rows: &[
    keyed("object|encoding", 3, READ, SECOND_WORD, encoding, "key"),
    keyed("object|refcount", 3, READ, SECOND_WORD, |c, r| if_present(c, r, Ok(1)), "key"),
    keyed("object|idletime", 3, READ, SECOND_WORD, |c, r| if_present(c, r, Err(UNTRACKED)), "key"),
    keyed("object|freq", 3, READ, SECOND_WORD, |c, r| if_present(c, r, Err(UNTRACKED)), "key"),
    help("object|help"),
    keyed("memory|usage", -3, READ, SECOND_WORD, memory_usage, "key [SAMPLES count]"),
    help("memory|help"),
    keyed("key.inspect", 2, FAST_READ.union(Flags::NOT_SAMPLED), KEY, inspect, "key"),
] };

const UNTRACKED: Error = Error::fixed("ERR ringcache keeps no idle time or access count for a key");

fn encoding(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    reply.data_or_null(call.get_any(2, Access::Inspect).map(|entry| encoding_of(entry).as_bytes()));
    Ok(())
}

fn encoding_of(entry: Entry<'_>) -> &'static str {
    match entry.kind {
        Kind::String if integer(entry.value).is_some() => "int",
        Kind::String if entry.value.len() <= EMBEDDED_BYTES => "embstr",
        Kind::Hash | Kind::List | Kind::Set | Kind::SortedSet => entry.collection().encoding(),
        Kind::Stream => "stream",
        Kind::String | Kind::Bloom | Kind::CountMin | Kind::Lock => "raw",
    }
}

/// Replies with the key's type, encoding, memory, length and TTL, whether it is pinned, and whether its TTL renews. The
/// lookup does not count as a hit, a miss or a use.
fn inspect(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let now_ms = call.now_ms;
    let exists = call.get_any(1, Access::Update).is_some();
    let (shard, key) = call.key();
    let Some(entry) = shard.peek(&key).filter(|_| exists) else {
        reply.null();
        return Ok(());
    };
    let length = match entry.stream() {
        Some(stream) => stream.len(),
        None if entry.kind.is_collection() => entry.collection().len(),
        None => entry.value.len(),
    };
    let bytes = shard.bytes_of(&key).unwrap_or(0);
    let retention = entry.retention;
    reply.array(7);
    [entry.kind.name(), encoding_of(entry)].into_iter().for_each(|word| reply.string(word));
    [
        bytes as i64,
        length as i64,
        remaining_ms(Some(entry), now_ms),
        retention.is_pinned.into(),
        retention.renewal.is_some().into(),
    ]
    .into_iter()
    .for_each(|number| reply.integer(number));
    Ok(())
}

fn if_present(call: &mut Call<'_, '_>, reply: &mut dyn Reply, answer: Result<i64>) -> Result {
    reply.integer_or_null(call.get_any(2, Access::Inspect).map(|_| answer).transpose()?);
    Ok(())
}

/// The figure is exact, so `SAMPLES` makes no difference.
fn memory_usage(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    match call.args[3..] {
        [] => {}
        [option, count] if is(option, "samples") && args::integer(count)? >= 0 => {}
        _ => return Err(Error::SYNTAX),
    }
    let exists = call.get_any(2, Access::Inspect).is_some();
    let (shard, key) = call.key();
    reply.integer_or_null(shard.bytes_of(&key).filter(|_| exists).map(|bytes| bytes as i64));
    Ok(())
}
