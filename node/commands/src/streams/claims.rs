//! Hands pending entries to another consumer: `XCLAIM` and `XAUTOCLAIM`.

use ringcache_base::{Error, Reply, Result, excerpt};
use ringcache_store::stream::{Pending, Progress, Stream, StreamChange, StreamId};
use ringcache_store::{Access, integer};

use super::ids::{self, Ids};
use super::lookup::{self, check_name, make_room_for_pending, no_key_or_group, row, see_consumer};
use super::pending::{acknowledge, one_more};
use super::replies::{ReplySize, write_entries, write_id};
use crate::args::{Args, Keyword};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Streams", rows: &[
    row("xclaim", -6, FAST_WRITE, KEY, claim,
        "key group consumer min-idle-ms id... [IDLE ms] [TIME unix-ms] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]"),
    row("xautoclaim", -6, FAST_WRITE, KEY, claim_next, "key group consumer min-idle-ms start [COUNT count] [JUSTID]"),
] };

const DEFAULT_COUNT: i64 = 100;
/// `XAUTOCLAIM` looks at this many pending entries for each one that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;
/// Redis refuses a higher `COUNT` than this.
const MAX_COUNT: i64 = i64::MAX / 16;

/// The arguments of `XCLAIM`.
#[derive(Default)]
struct Claim {
    min_idle_ms: u64,
    ids: Ids,
    /// The claimed entries count as delivered at this time.
    delivered_ms: u64,
    deliveries: Option<u64>,
    /// Whether an entry that is not pending becomes so.
    is_forced: bool,
    /// Whether the reply has only ids, in which case the claim does not count as a delivery.
    has_only_ids: bool,
    /// The group's last id rises to this one.
    last_id: StreamId,
}

impl Claim {
    fn parse(min_idle: &[u8], words: &[&[u8]], now_ms: u64) -> Result<Self> {
        let min_idle_ms = number(min_idle, "min-idle-time", "XCLAIM")?.max(0) as u64;
        let ids: Ids = words.iter().map_while(|word| ids::id(word).ok()).collect();
        let mut args = Args::new(&words[ids.len()..]);
        let mut claim = Self { min_idle_ms, ids, ..Self::default() };
        let mut delivered_ms = None;
        while let Ok(word) = args.value() {
            let unknown = || Error::rejected(format!("ERR Unrecognized XCLAIM option '{}'", excerpt(word, 128)));
            let mut value = || args.value().map_err(|_| unknown());
            match Keyword::new(word).as_bytes() {
                b"FORCE" => claim.is_forced = true,
                b"JUSTID" => claim.has_only_ids = true,
                b"IDLE" => delivered_ms = (now_ms as i64).checked_sub(number(value()?, "IDLE option", "XCLAIM")?),
                b"TIME" => delivered_ms = Some(number(value()?, "TIME option", "XCLAIM")?),
                b"RETRYCOUNT" => claim.deliveries = number(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok(),
                b"LASTID" => claim.last_id = ids::id(value()?)?,
                _ => return Err(unknown()),
            }
        }
        claim.delivered_ms = delivered_ms.and_then(|ms| u64::try_from(ms).ok()).map_or(now_ms, |ms| ms.min(now_ms));
        Ok(claim)
    }

    /// Returns the count of deliveries of an entry that this claim takes, or `None` if it leaves the entry.
    fn deliveries_after(&self, pending: Option<Pending>, now_ms: u64) -> Option<u64> {
        let before = match pending {
            Some(pending) => pending.is_claimable(self.min_idle_ms, now_ms).then_some(pending.deliveries)?,
            None => self.is_forced.then_some(1)?,
        };
        Some(self.deliveries.unwrap_or(if self.has_only_ids { before } else { one_more(before) }))
    }
}

fn number(text: &[u8], what: &str, command: &str) -> Result<i64> {
    integer(text).ok_or_else(|| Error::rejected(format!("ERR Invalid {what} argument for {command}")))
}

fn claim(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (args, now_ms, mut size) = (call.args, call.now_ms, ReplySize::new(call.reply_limit()));
    let missing = || no_key_or_group(args[1], args[2], "");
    let (stream, found) = lookup::read_group(call, 1, args[2], Access::Update)?.ok_or_else(missing)?;
    let (name, claim) = (check_name(args[3])?, Claim::parse(args[4], &args[5..], now_ms)?);
    let wanted = claim.ids.iter().filter(|&&id| claim.deliveries_after(found.pending(id), now_ms).is_some());
    let mut is_active = false;
    for entry in wanted.filter_map(|&id| stream.get(id)) {
        if claim.has_only_ids { size.add_row(0) } else { size.add_entry(entry) }?;
        is_active = true;
    }
    let progress = found.progress;
    make_room_for_pending(call, if claim.is_forced { claim.ids.len() } else { 0 })?;

    let (mut editor, group) = lookup::edit_group(call)?.ok_or_else(missing)?;
    if claim.last_id > progress.last_id {
        let progress = Progress { last_id: claim.last_id, ..progress };
        editor.apply(StreamChange::PutGroup { group, name: args[2], progress });
    }
    let consumer = see_consumer(&mut editor, group, name, is_active, now_ms);
    let mut claimed = Ids::new();
    for &id in &claim.ids {
        let before = editor.view().groups().get(group).and_then(|group| group.pending(id));
        if editor.view().get(id).is_none() {
            acknowledge(&mut editor, group, id);
        } else if let Some(deliveries) = claim.deliveries_after(before, now_ms) {
            let pending = Pending { id, consumer, stamp: claim.delivered_ms, deliveries };
            editor.apply(StreamChange::PutPending { group, pending });
            claimed.push(id);
        }
    }
    write_claimed(editor.view(), &claimed, claim.has_only_ids, reply);
    Ok(())
}

/// Replies with the id to go on from, the claimed entries, and the pending ids that were dropped because their entries
/// are gone.
fn claim_next(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (args, now_ms, mut size) = (call.args, call.now_ms, ReplySize::new(call.reply_limit()));
    let min_idle_ms = number(args[4], "min-idle-time", "XAUTOCLAIM")?.max(0) as u64;
    let (name, start) = (check_name(args[3])?, ids::start(args[5])?);
    let (count, has_only_ids) = count_and_shape(&args[6..])?;
    let claim = Claim { min_idle_ms, has_only_ids, ..Claim::default() };
    let missing = || no_key_or_group(args[1], args[2], "");
    make_room_for_pending(call, 0)?;
    let (mut editor, group) = lookup::edit_group(call)?.ok_or_else(missing)?;

    let (mut claimed, mut deliveries, mut dropped) = (Ids::new(), Vec::new(), Ids::new());
    let stream = editor.view();
    let mut candidates = stream.groups().get(group).ok_or_else(missing)?.pending_in(None, start..=StreamId::MAX);
    for pending in candidates.by_ref().take(count * ATTEMPTS_PER_CLAIM) {
        match (stream.get(pending.id), claim.deliveries_after(Some(pending), now_ms)) {
            (None, _) => size.add_row(0).map(|()| dropped.push(pending.id))?,
            (Some(entry), Some(count)) => {
                if has_only_ids { size.add_row(0) } else { size.add_entry(entry) }?;
                claimed.push(pending.id);
                deliveries.push(count);
            }
            (Some(_), None) => {}
        }
        if claimed.len() + dropped.len() == count {
            break;
        }
    }
    let next = candidates.map(|pending| pending.id).next().unwrap_or(StreamId::ZERO);

    let consumer = see_consumer(&mut editor, group, name, !claimed.is_empty(), now_ms);
    dropped.iter().for_each(|&id| editor.apply(StreamChange::Acknowledge { group, id }));
    for (&id, deliveries) in claimed.iter().zip(deliveries) {
        editor.apply(StreamChange::PutPending { group, pending: Pending { id, consumer, stamp: now_ms, deliveries } });
    }
    reply.array(3);
    write_id(next, reply);
    write_claimed(editor.view(), &claimed, has_only_ids, reply);
    write_claimed(editor.view(), &dropped, true, reply);
    Ok(())
}

/// Reads the options of `XAUTOCLAIM`: how many entries to claim, and whether to reply with only their ids.
fn count_and_shape(words: &[&[u8]]) -> Result<(usize, bool)> {
    let (mut count, mut has_only_ids) = (DEFAULT_COUNT, false);
    let mut args = Args::new(words);
    while let Some(keyword) = args.keyword() {
        match keyword.as_bytes() {
            b"COUNT" => {
                let valid = integer(args.value()?).filter(|count| (1..=MAX_COUNT).contains(count));
                count = valid.ok_or(Error::fixed("ERR COUNT must be > 0"))?;
            }
            b"JUSTID" => has_only_ids = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok((count as usize, has_only_ids))
}

/// Writes an array of these ids, or of their entries, which must then exist.
fn write_claimed(stream: &Stream, ids: &[StreamId], has_only_ids: bool, reply: &mut dyn Reply) {
    if has_only_ids {
        reply.array(ids.len());
        ids.iter().for_each(|&id| write_id(id, reply));
    } else {
        write_entries(ids.iter().filter_map(|&id| stream.get(id)), ids.len(), reply);
    }
}
