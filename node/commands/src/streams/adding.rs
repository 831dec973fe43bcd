//! Adds entries to a stream and trims it: `XADD`, `XTRIM` and `XSETID`.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::stream::{Counters, References, StreamChange, StreamId, Threshold, Trim};

use super::deleting::references_named;
use super::ids;
use super::lookup::{self, Editor, announce, row};
use super::replies::write_id;
use crate::args::{Args, Keyword, integer};
use crate::handler::rows::*;
use crate::handler::{Call, Flags};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Streams", rows: &[
    row("xadd", -5, FAST_STORE.union(Flags::WAKES), KEY, add,
        "key [NOMKSTREAM] [KEEPREF | DELREF | ACKED] [(MAXLEN | MINID) [= | ~] threshold [LIMIT count]] (* | id) (field value)..."),
    row("xtrim", -4, WRITE, KEY, trim, "key (MAXLEN | MINID) [= | ~] threshold [LIMIT count] [KEEPREF | DELREF | ACKED]"),
    row("xsetid", -3, FAST_STORE, KEY, set_id, "key last-id [ENTRIESADDED count] [MAXDELETEDID id]"),
] };

/// Trimming with `~` removes at most this many entries, unless `LIMIT` says otherwise.
const DEFAULT_TRIM_LIMIT: usize = 10_000;

/// The options that `XADD` and `XTRIM` share.
#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

impl TrimOptions {
    /// Takes one option off the front of the words, and returns whether there was one.
    #[inline]
    fn take(&mut self, words: &mut &[&[u8]]) -> Result<bool> {
        let [first, rest @ ..] = *words else { return Ok(false) };
        let keyword = Keyword::new(first);
        *words = match (keyword.as_bytes(), rest) {
            (b"MAXLEN" | b"MINID", [_, ..]) if self.threshold.is_some() => {
                return Err(Error::fixed(
                    "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            (name @ (b"MAXLEN" | b"MINID"), [b"~" | b"=", value, after @ ..] | [value, after @ ..]) => {
                self.is_approximate = rest[0] == b"~";
                self.threshold = Some(match name {
                    b"MAXLEN" => Threshold::MaxLen(not_negative(value, "ERR The MAXLEN argument must be >= 0.")?),
                    _ => Threshold::MinId(ids::id(value)?),
                });
                after
            }
            (b"LIMIT", [value, after @ ..]) => {
                self.limit = Some(not_negative(value, "ERR The LIMIT argument must be >= 0.")?);
                after
            }
            (name, _) if self.references.is_none() && references_named(name).is_some() => {
                self.references = references_named(name);
                rest
            }
            _ => return Ok(false),
        };
        Ok(true)
    }

    /// Checks that the options fit together. `without_threshold` is the outcome if they ask for no trimming.
    fn finish(self, without_threshold: Result) -> Result<Option<Trim>> {
        let Self { threshold, is_approximate, limit, references } = self;
        if threshold.is_none() {
            if limit.is_some_and(|limit| limit > 0) {
                return Err(Error::fixed(
                    "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
                ));
            }
            without_threshold?;
        }
        let limit = match (limit, is_approximate) {
            (Some(_), false) => {
                return Err(Error::fixed("ERR syntax error, LIMIT cannot be used without the special ~ option"));
            }
            (None, false) | (Some(0), true) => usize::MAX,
            (limit, true) => limit.unwrap_or(DEFAULT_TRIM_LIMIT),
        };
        let references = references.unwrap_or_default();
        Ok(threshold.map(|threshold| Trim { threshold, is_approximate, limit, references }))
    }
}

fn not_negative(text: &[u8], message: &'static str) -> Result<usize> {
    usize::try_from(integer(text)?).map_err(|_| Error::fixed(message))
}

/// The id that `XADD` asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    Any,
    InMillisecond(u64),
    Exactly(StreamId),
}

impl NewId {
    fn parse(text: &[u8]) -> Result<Self> {
        Ok(match text {
            b"*" => Self::Any,
            [ms @ .., b'-', b'*'] => Self::InMillisecond(ids::half(ms)?),
            _ => Self::Exactly(ids::id(text)?),
        })
    }

    fn after(self, last: StreamId, now_ms: u64) -> Result<StreamId> {
        let exhausted = Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items");
        let next = last.next_at(now_ms).ok_or(exhausted)?;
        let id = match self {
            Self::Any => next,
            Self::InMillisecond(ms) if ms == last.ms => StreamId { ms, sequence: last.sequence.saturating_add(1) },
            Self::InMillisecond(ms) => StreamId { ms, sequence: 0 },
            Self::Exactly(id) => id,
        };
        let too_low = Error::fixed("ERR The ID specified in XADD is equal or smaller than the target stream top item");
        if id > last { Ok(id) } else { Err(too_low) }
    }
}

fn add(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (mut words, now_ms) = (&call.args[2..], call.now_ms);
    let (mut options, mut may_create) = (TrimOptions::default(), true);
    let mut wanted = NewId::Any;
    loop {
        while options.take(&mut words)? {}
        let Some(word) = words.split_off_first() else { break };
        match Keyword::new(word).as_bytes() {
            b"NOMKSTREAM" => may_create = false,
            b"IDMP" | b"IDMPAUTO" => {
                return Err(Error::fixed("ERR ringcache does not support IDMP or IDMPAUTO, for idempotent producers"));
            }
            _ => {
                wanted = NewId::parse(word)?;
                break;
            }
        }
    }
    let trim = options.finish(Ok(()))?;
    let (pairs @ [_, ..], []) = words.as_chunks() else { return Err(Error::arity("xadd")) };
    if wanted == NewId::Exactly(StreamId::ZERO) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let mut append = |mut editor: Editor<'_>| {
        let id = wanted.after(editor.view().counters().last_id, now_ms)?;
        editor.add(id, pairs);
        announce(&editor, "xadd");
        if let Some(trim) = trim {
            trim_and_announce(&mut editor, trim);
        }
        write_id(id, reply);
        Ok(())
    };
    if let Some(editor) = lookup::edit(call, 1)? {
        return append(editor);
    }
    if may_create {
        return append(lookup::create(call)?);
    }
    reply.null();
    Ok(())
}

fn trim(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (mut words, mut options) = (&call.args[2..], TrimOptions::default());
    while options.take(&mut words)? {}
    if !words.is_empty() {
        return Err(Error::SYNTAX);
    }
    let trim = options.finish(Err(Error::fixed("ERR syntax error, XTRIM must be called with a trimming strategy")))?;
    let removed = lookup::edit(call, 1)?.zip(trim).map(|(mut editor, trim)| trim_and_announce(&mut editor, trim));
    reply.integer(removed.unwrap_or(0) as i64);
    Ok(())
}

fn trim_and_announce(editor: &mut Editor<'_>, trim: Trim) -> usize {
    let removed = editor.trim(trim);
    if removed > 0 {
        announce(editor, "xtrim");
    }
    removed
}

fn set_id(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let too_low = |than: &str| Err(Error::rejected(format!("ERR The ID specified in XSETID is smaller than {than}")));
    let last_id = ids::id(call.args[2])?;
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::ZERO);
    let mut args = Args::new(&call.args[3..]);
    while let Some(keyword) = args.keyword() {
        match keyword.as_bytes() {
            b"ENTRIESADDED" => entries_added = Some(not_negative(args.value()?, "ERR entries_added must be positive")?),
            b"MAXDELETEDID" => max_deleted_id = ids::id(args.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted_id {
            return too_low("the provided max_deleted_entry_id");
        }
    }
    let mut editor = lookup::edit(call, 1)?.ok_or(Error::NO_SUCH_KEY)?;
    let (stream, before) = (editor.view(), editor.view().counters());
    if last_id < before.max_deleted_id {
        return too_low("current max_deleted_entry_id");
    }
    if stream.last().is_some_and(|last| last_id < last.id) {
        return too_low("the target stream top item");
    }
    if entries_added.is_some_and(|added| added < stream.len()) {
        return Err(Error::fixed("ERR The entries_added specified in XSETID is smaller than the target stream length"));
    }
    editor.apply(StreamChange::SetCounters(Counters {
        last_id,
        entries_added: entries_added.map_or(before.entries_added, |added| added as u64),
        max_deleted_id: if max_deleted_id == StreamId::ZERO { before.max_deleted_id } else { max_deleted_id },
    }));
    announce(&editor, "xsetid");
    reply.ok();
    Ok(())
}
