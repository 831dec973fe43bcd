//! Commands that read or write a part of a string.

use std::ops::Range;

use ringcache_base::{Error, Reply, Result};
use ringcache_store::{Access, Kind};

use super::patches::write_at;
use crate::args::integer;
use crate::handler::rows::*;
use crate::handler::{Call, Flags};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Strings", rows: &[
    keyed("append", 3, FAST_STORE.union(Flags::EXTENDS_STRING), KEY, append, "key value"),
    keyed("strlen", 2, FAST_READ, KEY, strlen, "key"),
    keyed("getrange", 4, READ, KEY, get_range, "key start end"),
    keyed("substr", 4, READ, KEY, get_range, "key start end"),
    keyed("setrange", 4, STORE.union(Flags::EXTENDS_STRING), KEY, set_range, "key offset value"),
] };

/// Two positions, both included. A negative one counts from the end.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) first: i64,
    pub(crate) last: i64,
}

impl Bounds {
    /// Returns the range within `len` items. A position before the start stands for the first item, even if it is
    /// `last`.
    pub(crate) fn clamped(self, len: usize) -> Range<usize> {
        let index =
            |position: i64| if position < 0 { len.saturating_add_signed(position as isize) } else { position as usize };
        let end = len.min(index(self.last) + 1);
        index(self.first).min(end)..end
    }

    /// Does what `clamped` does, except that two negative positions in the wrong order give an empty range.
    pub(crate) fn within(self, len: usize) -> Range<usize> {
        if self.last < self.first && self.first < 0 { 0..0 } else { self.clamped(len) }
    }
}

/// Returns the string at the first key. A missing key counts as an empty string.
pub(crate) fn string<'c>(call: &'c mut Call<'_, '_>, access: Access) -> Result<&'c [u8]> {
    Ok(call.get(1, Kind::String, access)?.map_or(&[], |entry| entry.value))
}

fn append(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let len = string(call, Access::Edit)?.len();
    reply.integer(write_at(call, Kind::String, len, len, call.args[2])? as i64);
    Ok(())
}

fn strlen(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    reply.integer(string(call, Access::Read)?.len() as i64);
    Ok(())
}

fn get_range(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let bounds = Bounds { first: integer(call.args[2])?, last: integer(call.args[3])? };
    let value = string(call, Access::Read)?;
    reply.data(&value[bounds.within(value.len())]);
    Ok(())
}

fn set_range(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let offset = usize::try_from(integer(call.args[2])?).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let bytes = call.args[3];
    let old_len = string(call, Access::Edit)?.len();
    let len = if bytes.is_empty() { old_len } else { write_at(call, Kind::String, old_len, offset, bytes)? };
    reply.integer(len as i64);
    Ok(())
}
