//! Reads several streams from given ids on: `XREAD` and `XREADGROUP`.

use std::ops::Range;

use ringcache_base::{Error, KeyPositions, Movable, Reply, Result, clock};
use ringcache_engine::observe::WakeCondition::{Entries, GroupEntries};
use ringcache_store::stream::{Stream, StreamId};
use ringcache_store::{Access, integer};
use smallvec::SmallVec;

use super::delivery::{Delivery, GroupRead, Wanted};
use super::ids;
use super::lookup::{self, can_overdraw, check_name, make_room_for_pending, no_key_or_group, row};
use super::replies::{ReplySize, write_entries};
use crate::args::{Args, is};
use crate::handler::rows::*;
use crate::handler::{Call, Merge, Wait};

/// This internal command replies with the id that `$` stands for in a stream. A reader that waits goes by that from then on,
/// so that it misses no entry while its slot changes hands.
pub const LAST_ID: &str = "ringcache.last_id";

/// A reader that waits with `CLAIM` looks this often for pending entries that have become idle enough.
const CLAIM_RETRY_MS: u64 = 50;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Streams", rows: &[
    row("xread", -4, READ, KeyPositions::NONE.and(Movable::AfterStreams(1)), read,
        "[COUNT count] [BLOCK ms] STREAMS key... (id | $ | +)...").split(Merge::ByStream).blocks(Blocking::on(Entries).waits(|words| wait(words, false))),
    row("xreadgroup", -7, WRITE, KeyPositions::NONE.and(Movable::AfterStreams(4)), read_as_group,
        "GROUP group consumer [COUNT count] [BLOCK ms] [CLAIM min-idle-ms] [NOACK] STREAMS key... (id | >)...")
        .blocks(Blocking::on(GroupEntries).waits(|words| wait(words, true))),
    row(LAST_ID, 2, INTERNAL.union(FAST_READ), KEY, last_id, ""),
] };

/// The arguments of `XREAD` or `XREADGROUP`. The ids are not read yet, since their errors come after their keys'.
pub(crate) struct StreamRead<'a> {
    /// The most entries to read from each stream.
    pub(crate) count: usize,
    /// How long `BLOCK` asks to wait, if it was given. Zero means for ever.
    pub(crate) block_ms: Option<u64>,
    /// The indexes of each `BLOCK` and its timeout.
    block_words: Vec<usize>,
    pub(crate) group: Option<GroupRead<'a>>,
    /// The indexes of the keys among the command's words. Their ids follow them, in the same order.
    pub(crate) keys: Range<usize>,
}

impl<'a> StreamRead<'a> {
    /// Reads all of a command's words. `has_group` says whether the command is `XREADGROUP`.
    pub(crate) fn parse(words: &'a [&'a [u8]], has_group: bool, now_ms: u64) -> Result<Self> {
        let (mut count, mut block_ms, mut names) = (usize::MAX, None, None);
        let (mut needs_no_ack, mut claim_idle_ms, mut block_words) = (false, None, Vec::new());
        let mut args = Args::new(&words[1..]);
        loop {
            let keyword = args.keyword().ok_or(Error::SYNTAX)?;
            match (keyword.as_bytes(), args.rest()) {
                (b"STREAMS", [_, ..]) => break,
                (b"COUNT", _) => count = args.integer()?.try_into().ok().filter(|&n| n > 0).unwrap_or(usize::MAX),
                (b"BLOCK", rest) => {
                    let at = words.len() - rest.len();
                    block_words.extend([at - 1, at]);
                    block_ms = Some(timeout_ms(args.value()?, now_ms)?);
                }
                (b"GROUP", [_, _, ..]) | (b"NOACK", _) | (b"CLAIM", [_, ..]) if !has_group => {
                    let option = keyword.as_bytes().escape_ascii();
                    let message =
                        format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead.");
                    return Err(Error::rejected(message));
                }
                (b"GROUP", _) => names = Some((args.value()?, check_name(args.value()?)?)),
                (b"NOACK", _) => needs_no_ack = true,
                (b"CLAIM", _) => claim_idle_ms = Some(min_idle_ms(args.value()?)?),
                _ => return Err(Error::SYNTAX),
            }
        }
        let rest = args.rest().len();
        if !rest.is_multiple_of(2) {
            let (name, ids) = if has_group { ("xreadgroup", "ID or '>'") } else { ("xread", "ID, '+', or '$'") };
            let message =
                format!("ERR Unbalanced '{name}' list of streams: for each stream key an {ids} must be specified.");
            return Err(Error::rejected(message));
        }
        let group = names.map(|(group, consumer)| GroupRead { group, consumer, needs_no_ack, claim_idle_ms });
        Ok(Self { count, block_ms, block_words, group, keys: words.len() - rest..words.len() - rest / 2 })
    }

    /// Returns the index of each key with the index of its id.
    pub(crate) fn keys_and_ids(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        self.keys.clone().zip(self.keys.end..)
    }
}

/// Says how the command waits. One that cannot be read does not, and is left for its handler to refuse.
fn wait(words: &[&[u8]], has_group: bool) -> Option<Wait> {
    words.iter().any(|word| is(word, "block")).then_some(())?;
    let read = StreamRead::parse(words, has_group, clock::unix_ms()).ok()?;
    let relative_ids = read.keys_and_ids().filter(|&(_, id)| !has_group && matches!(words[id], b"$" | b"+"));
    Some(Wait {
        limit_ms: Some(read.block_ms?).filter(|&ms| ms > 0),
        retry_ms: read.group.and_then(|group| group.claim_idle_ms).map(|_| CLAIM_RETRY_MS),
        relative_ids: relative_ids.collect(),
        option_words: read.block_words,
    })
}

fn last_id(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    reply.string(&position(b"$", lookup::read(call, 1, Access::Update)?)?.to_string());
    Ok(())
}

fn timeout_ms(text: &[u8], now_ms: u64) -> Result<u64> {
    match integer(text).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))? {
        ..0 => Err(Error::fixed("ERR timeout is negative")),
        ms if ms.checked_add_unsigned(now_ms).is_none() => Err(Error::fixed("ERR timeout is out of range")),
        ms => Ok(ms as u64),
    }
}

fn min_idle_ms(text: &[u8]) -> Result<u64> {
    let ms = integer(text).ok_or(Error::fixed("ERR min-idle-time is not an integer or out of range"))?;
    ms.try_into().map_err(|_| Error::fixed("ERR min-idle-time must be a positive integer"))
}

/// Returns the id above which `XREAD` reads a stream, which may be missing.
fn position(text: &[u8], stream: Option<&Stream>) -> Result<StreamId> {
    match text {
        b"$" => Ok(stream.map(|stream| stream.counters().last_id).unwrap_or_default()),
        b"+" => Ok(stream.and_then(|stream| stream.last()?.id.previous()).unwrap_or_default()),
        b">" => Err(Error::fixed(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => ids::id(text),
    }
}

/// Returns the id above which `XREADGROUP` reads the consumer's pending entries, or `None` if it reads new ones.
fn position_in_group(text: &[u8]) -> Result<Option<StreamId>> {
    match text {
        b">" => Ok(None),
        [sign @ (b'$' | b'+')] => Err(Error::rejected(format!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer \
             by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty \
             result set.",
            char::from(*sign)
        ))),
        // Redis takes the highest id for `>`.
        _ => Ok(Some(ids::id(text)?).filter(|&id| id != StreamId::MAX)),
    }
}

fn read(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (args, mut size) = (call.args, ReplySize::new(call.reply_limit()));
    let read = StreamRead::parse(args, false, call.now_ms)?;
    let mut found: SmallVec<[(usize, (StreamId, usize)); 2]> = SmallVec::new();
    for (key, id) in read.keys_and_ids() {
        let stream = lookup::read(call, key, Access::Read)?;
        let after = position(args[id], stream)?;
        let len = size.add_entries(stream.into_iter().flat_map(|stream| stream.after(after)).take(read.count))?;
        if len > 0 {
            size.add_row(args[key].len())?;
            found.push((key, (after, len)));
        }
    }
    write_streams(call, &found, reply, |stream, &(after, len), reply| write_entries(stream.after(after), len, reply));
    Ok(())
}

fn read_as_group(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (args, now_ms, mut size) = (call.args, call.now_ms, ReplySize::new(call.reply_limit()));
    let read = StreamRead::parse(args, true, now_ms)?;
    let member = read.group.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let missing = |key: usize| no_key_or_group(args[key], member.group, " in XREADGROUP with GROUP option");
    // Every stream is checked before the first is changed. A single one is checked as it is read.
    for (key, id) in read.keys_and_ids().filter(|_| read.keys.len() > 1) {
        lookup::read_group(call, key, member.group, Access::Update)?.ok_or_else(|| missing(key))?;
        position_in_group(args[id])?;
    }
    let mut deliveries: SmallVec<[(usize, Delivery); 1]> = SmallVec::new();
    for (key, id) in read.keys_and_ids() {
        let found = lookup::read_group(call, key, member.group, Access::Inspect)?.ok_or_else(|| missing(key))?;
        let wanted = Wanted { pending_after: position_in_group(args[id])?, count: read.count };
        let planned =
            size.add_row(args[key].len()).and_then(|()| Delivery::plan(found, member, wanted, now_ms, &mut size));
        // Once anything has been delivered the command must not fail, so what does not fit is left for the next read.
        let delivery = match planned {
            Ok(delivery) if can_overdraw(call, delivery.new_count()) => delivery,
            _ if !deliveries.is_empty() => break,
            planned => planned.and_then(|it| make_room_for_pending(call, it.new_count()).map(|()| it))?,
        };
        delivery.record(&mut lookup::edit(call, key)?.ok_or_else(|| missing(key))?, member, now_ms);
        if delivery.is_reported() {
            deliveries.push((key, delivery));
        }
    }
    write_streams(call, &deliveries, reply, |stream, delivery, reply| delivery.write(stream, member, now_ms, reply));
    Ok(())
}

/// Replies with each of these keys and what `write` makes of its stream, or with null if there are none.
fn write_streams<T>(
    call: &Call<'_, '_>,
    found: &[(usize, T)],
    reply: &mut dyn Reply,
    write: impl Fn(&Stream, &T, &mut dyn Reply),
) {
    if found.is_empty() {
        return reply.null_array();
    }
    reply.listed_map(found.len());
    for (key, item) in found {
        reply.listed_pair();
        reply.data(call.args[*key]);
        match call.peek(*key).and_then(|entry| entry.stream()) {
            Some(stream) => write(stream, item, reply),
            None => reply.array(0),
        }
    }
}
