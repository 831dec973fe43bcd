//! `LCS`, which finds the longest common subsequence of two strings.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Kind;
use ringcache_store::sketch::lcs::{self, MAX_TABLE_BYTES, Match};

use crate::args::Args;
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Strings", rows: &[
    keyed("lcs", -3, COMBINE, TWO_KEYS, common, "key key [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]"),
] };

#[derive(Default)]
struct LcsOptions {
    len: bool,
    indexes: bool,
    min_match_len: usize,
    with_match_len: bool,
}

impl LcsOptions {
    fn parse(args: &[&[u8]]) -> Result<Self> {
        let mut args = Args::new(args);
        let mut options = Self::default();
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"LEN" => options.len = true,
                b"IDX" => options.indexes = true,
                b"MINMATCHLEN" => options.min_match_len = args.integer()?.max(0) as usize,
                b"WITHMATCHLEN" => options.with_match_len = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        if options.len && options.indexes {
            return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
        }
        Ok(options)
    }
}

fn common(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    for index in [1, 2] {
        call.read(index, Kind::String)
            .map_err(|_| Error::fixed("ERR The specified keys must contain string values"))?;
    }
    let options = LcsOptions::parse(&call.args[3..])?;
    let [left, right] = [1, 2].map(|index| call.peek(index).map_or(&[][..], |entry| entry.value));
    let mut matches = lcs::matches(left, right).ok_or_else(|| {
        Error::rejected(format!(
            "ERR Insufficient memory, transient memory for LCS exceeds {} MiB",
            MAX_TABLE_BYTES >> 20
        ))
    })?;
    let len: usize = matches.iter().map(|found| found.len).sum();
    if options.indexes {
        matches.retain(|found| found.len >= options.min_match_len);
        reply.map(2);
        reply.string("matches");
        reply.array(matches.len());
        matches.iter().for_each(|found| write_match(found, options.with_match_len, reply));
        reply.string("len");
        reply.integer(len as i64);
    } else if options.len {
        reply.integer(len as i64);
    } else {
        let bytes = matches.iter().rev().flat_map(|found| &left[found.left_at..][..found.len]);
        reply.data(&bytes.copied().collect::<Vec<u8>>());
    }
    Ok(())
}

fn write_match(found: &Match, with_len: bool, reply: &mut dyn Reply) {
    reply.array(2 + usize::from(with_len));
    for first in [found.left_at, found.right_at] {
        reply.array(2);
        reply.integer(first as i64);
        reply.integer((first + found.len - 1) as i64);
    }
    if with_len {
        reply.integer(found.len as i64);
    }
}
