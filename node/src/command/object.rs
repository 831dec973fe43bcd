//! How a value is kept.

use ringcache_store::{Access, Entry, Kind, integer};

use super::args::{self, is};
use super::rows::*;
use super::{Call, Error, KeyPositions, Reply, Result};

const SECOND_WORD: KeyPositions = KeyPositions::range(2, 2);
/// Redis keeps a string up to this long in one piece with its header, as is done here for longer ones too.
const EMBEDDED_BYTES: usize = 44;

#[rustfmt::skip]
pub(super) static GROUP: Group = Group { title: "Keys", rows: &[
    keyed("object|encoding", 3, READ, SECOND_WORD, encoding, "key"),
    keyed("object|refcount", 3, READ, SECOND_WORD, |c, r| if_present(c, r, Ok(1)), "key"),
    keyed("object|idletime", 3, READ, SECOND_WORD, |c, r| if_present(c, r, Err(UNTRACKED)), "key"),
    keyed("object|freq", 3, READ, SECOND_WORD, |c, r| if_present(c, r, Err(UNTRACKED)), "key"),
    help("object|help"),
    keyed("memory|usage", -3, READ, SECOND_WORD, memory_usage, "key [SAMPLES count]"),
    help("memory|help"),
] };

const UNTRACKED: Error = Error::fixed("ERR ringcache keeps no idle time or access count for a key");

fn encoding(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let name = |entry: Entry<'_>| match entry.kind {
        Kind::String if integer(entry.value).is_some() => "int",
        Kind::String if entry.value.len() <= EMBEDDED_BYTES => "embstr",
        kind if kind.is_collection() => entry.collection().encoding(),
        _ => "raw",
    };
    reply.data_or_null(call.get_any(2, Access::Inspect).map(|entry| name(entry).as_bytes()));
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
