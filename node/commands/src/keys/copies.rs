//! Runs a command whose keys are in several slots, on copies of those that it only reads.
//!
//! The router fetches a copy of each such key, and sends them with the command to the slot of its destination, or of its
//! first key. The command's own handler then runs there, so it stores its result atomically.
//!
//! ```text
//! with copies = name key database copy_count copy* word*      `key` routes it; the words are the command's
//! copy        = key part_count part*                          the parts of an export, each within the limit on a value
//! ```

use bytes::Bytes;
use ringcache_base::{Error, Reply, Result};
use ringcache_cluster::Level;
use ringcache_engine::scratch_shard;
use ringcache_store::Access;

use super::exports::{build, export_key};
use crate::args::{Args, at_least, database, number};
use crate::handler::rows::*;
use crate::handler::{Call, Flags, Spec};

/// This internal command takes a key and a number of bytes. It reads the key, and replies with its export, with null if it
/// is missing, or with false if it takes over twice that much memory, and so is not worth exporting.
pub const COPY_OF: &str = "ringcache.copy_of";
const READ_WITH_COPIES: &str = "ringcache.read_with_copies";
const WRITE_WITH_COPIES: &str = "ringcache.write_with_copies";
const COUNT_AT: usize = 3;

const WITH_COPIES: Flags = INTERNAL.union(Flags::RUNS_COMMANDS);

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Keys", rows: &[
    keyed(COPY_OF, 3, INTERNAL.union(READ), KEY, copy_of, "").since(Level::SECOND),
    keyed(READ_WITH_COPIES, -5, WITH_COPIES.union(READ), KEY, |c, r| run(c, r, false), "").since(Level::SECOND),
    keyed(WRITE_WITH_COPIES, -5, WITH_COPIES.union(WRITE), KEY, |c, r| run(c, r, true), "").since(Level::SECOND),
] };

/// A builder for the words of a command with its copies.
pub struct WithCopies {
    words: Vec<Bytes>,
    count: usize,
}

impl WithCopies {
    /// Starts a command that is to run in the slot of `key`, with `db` selected.
    pub fn new(spec: &Spec, key: Bytes, db: u8) -> Self {
        let name = if spec.flags.contains(Flags::WRITE) { WRITE_WITH_COPIES } else { READ_WITH_COPIES };
        Self { words: vec![name.into(), key, number(db), Bytes::new()], count: 0 }
    }

    pub fn push(&mut self, key: Bytes, export: &Bytes, max_part_bytes: usize) {
        let parts = export.chunks(max_part_bytes);
        self.words.extend([key, number(parts.len())]);
        self.words.extend(parts.map(|part| export.slice_ref(part)));
        self.count += 1;
    }

    pub fn into_args(mut self, command: &[Bytes]) -> Vec<Bytes> {
        self.words[COUNT_AT] = number(self.count);
        self.words.extend_from_slice(command);
        self.words
    }
}

fn copy_of(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    call.get_any(1, Access::Read);
    call.refuse_lock()?;
    let max_bytes = at_least(0, call.args[2], "ERR syntax error")?;
    let (shard, key) = call.key();
    if shard.bytes_of(&key).is_some_and(|bytes| bytes / 2 > max_bytes) {
        reply.boolean(false);
        return Ok(());
    }
    export_key(call, reply)
}

fn run(call: &mut Call<'_, '_>, reply: &mut dyn Reply, may_write: bool) -> Result {
    let db = database(call.args[2])?;
    let mut args = Args::new(&call.args[COUNT_AT..]);
    let mut copies = scratch_shard(call.view.hasher);
    for _ in 0..args.integer()? {
        let key = call.view.key(db, args.value()?);
        let part_count = at_least(1, args.value()?, "ERR syntax error")?;
        let parts: Vec<&[u8]> = (0..part_count).map(|_| args.value()).collect::<Result<_>>()?;
        build(&mut copies, key, &parts.concat(), call.now_ms)?;
    }
    let spec = call.table().resolve(args.rest())?;
    if !spec.flags.contains(Flags::READS_COPIES) || spec.flags.contains(Flags::WRITE) && !may_write {
        return Err(Error::SYNTAX);
    }
    call.run_with_copies(&mut copies, db, spec, args.rest(), reply)
}
