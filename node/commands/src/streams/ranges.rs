//! Reads a stream's length and ranges of its entries.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Access;
use ringcache_store::stream::{Stream, StreamEntry};

use super::ids;
use super::lookup::{self, row};
use super::replies::{ReplySize, write_entries};
use crate::args::Args;
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Streams", rows: &[
    row("xlen", 2, FAST_READ, KEY, len, "key"),
    row("xrange", -4, READ, KEY, |c, r| range(c, r, false), "key start end [COUNT count]"),
    row("xrevrange", -4, READ, KEY, |c, r| range(c, r, true), "key end start [COUNT count]"),
] };

fn len(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    reply.integer(lookup::read(call, 1, Access::Read)?.map_or(0, Stream::len) as i64);
    Ok(())
}

fn range(call: &mut Call<'_, '_>, reply: &mut dyn Reply, is_reverse: bool) -> Result {
    let [start, end] = if is_reverse { [3, 2] } else { [2, 3] }.map(|index| call.args[index]);
    let ids = ids::range(start, end)?;
    let mut count = usize::MAX;
    let mut args = Args::new(&call.args[4..]);
    while let Some(keyword) = args.keyword() {
        match keyword.as_bytes() {
            b"COUNT" => count = args.integer()?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    let size = ReplySize::new(call.reply_limit());
    match lookup::read(call, 1, Access::Read)? {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(stream) if is_reverse => write(stream.reverse_range(ids).take(count), size, reply)?,
        Some(stream) => write(stream.range(ids).take(count), size, reply)?,
    }
    Ok(())
}

fn write<'e>(
    entries: impl Iterator<Item = StreamEntry<'e>> + Clone,
    mut size: ReplySize,
    reply: &mut dyn Reply,
) -> Result {
    let len = size.add_entries(entries.clone())?;
    write_entries(entries, len, reply);
    Ok(())
}
