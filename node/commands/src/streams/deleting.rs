//! Deletes single entries: `XDEL`, `XDELEX` and `XACKDEL`.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Access;
use ringcache_store::stream::{References, StreamChange, StreamId};

use super::ids;
use super::lookup::{self, Editor, announce, row};
use super::pending::acknowledge;
use crate::args::{Args, at_least};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Streams", rows: &[
    row("xdel", -3, FAST_WRITE, KEY, delete, "key id..."),
    row("xdelex", -5, FAST_WRITE, KEY, delete_each, "key [KEEPREF | DELREF | ACKED] IDS numids id..."),
    row("xackdel", -6, FAST_WRITE, KEY, acknowledge_and_delete, "key group [KEEPREF | DELREF | ACKED] IDS numids id..."),
] };

/// What became of one id. The numbers are those of the reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Missing = -1,
    Deleted = 1,
    StillNeeded = 2,
}

/// Reads the option, in upper case, that says what to do about the groups that still need an entry.
pub(super) fn references_named(keyword: &[u8]) -> Option<References> {
    match keyword {
        b"KEEPREF" => Some(References::Keep),
        b"DELREF" => Some(References::Delete),
        b"ACKED" => Some(References::AwaitAcknowledgement),
        _ => None,
    }
}

fn delete(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let words = &call.args[2..];
    let mut deleted: i64 = 0;
    if let Some(mut editor) = lookup::edit(call, 1)? {
        let (ids, len) = (ids::ids(words)?, editor.view().len());
        for id in ids {
            deleted += i64::from(delete_one(&mut editor, id, References::Keep) == Outcome::Deleted);
        }
        announce_if_shorter(&editor, len);
    }
    reply.integer(deleted);
    Ok(())
}

fn delete_each(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    lookup::read(call, 1, Access::Update)?;
    let (references, words) = options(&call.args[2..])?;
    match lookup::edit(call, 1)? {
        Some(editor) => report_each(editor, words, reply, |editor, id| delete_one(editor, id, references)),
        None => report_all_missing(words, reply),
    }
}

fn acknowledge_and_delete(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    lookup::read(call, 1, Access::Update)?;
    let (references, words) = options(&call.args[3..])?;
    let Some((editor, group)) = lookup::edit_group(call)? else { return report_all_missing(words, reply) };
    report_each(editor, words, reply, |editor, id| {
        match acknowledge(editor, group, id).then(|| delete_one(editor, id, references)) {
            None => Outcome::Missing,
            // An id that was pending counts as deleted even if its entry had gone before.
            Some(Outcome::Missing | Outcome::Deleted) => Outcome::Deleted,
            Some(Outcome::StillNeeded) => Outcome::StillNeeded,
        }
    })
}

/// Returns what to do about references, and the words that are ids.
fn options<'a>(words: &'a [&'a [u8]]) -> Result<(References, &'a [&'a [u8]])> {
    let (mut references, mut ids) = (None, None);
    let mut args = Args::new(words);
    while let Some(keyword) = args.keyword() {
        if keyword.as_bytes() == b"IDS" {
            let count = at_least(1, args.value()?, "ERR Number of IDs must be a positive integer")?;
            let mismatch = Error::fixed("ERR The `numids` parameter must match the number of arguments");
            let (own, rest) = args.rest().split_at_checked(count).ok_or(mismatch)?;
            (ids, args) = (Some(own), Args::new(rest));
        } else if references.replace(references_named(keyword.as_bytes()).ok_or(Error::SYNTAX)?).is_some() {
            return Err(Error::SYNTAX);
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(Error::fixed("ERR IDS option is required"))?))
}

fn delete_one(editor: &mut Editor<'_>, id: StreamId, references: References) -> Outcome {
    match references {
        References::AwaitAcknowledgement if editor.view().is_needed(id) => return Outcome::StillNeeded,
        References::Delete => editor.forget(id),
        References::Keep | References::AwaitAcknowledgement => {}
    }
    if editor.view().get(id).is_none() {
        return Outcome::Missing;
    }
    editor.apply(StreamChange::DeleteEntry(id));
    Outcome::Deleted
}

fn report_each(
    mut editor: Editor<'_>,
    words: &[&[u8]],
    reply: &mut dyn Reply,
    delete: impl Fn(&mut Editor<'_>, StreamId) -> Outcome,
) -> Result {
    let (ids, len) = (ids::ids(words)?, editor.view().len());
    reply.array(ids.len());
    ids.into_iter().for_each(|id| reply.integer(delete(&mut editor, id) as i64));
    announce_if_shorter(&editor, len);
    Ok(())
}

fn report_all_missing(words: &[&[u8]], reply: &mut dyn Reply) -> Result {
    reply.array(words.len());
    words.iter().for_each(|_| reply.integer(Outcome::Missing as i64));
    Ok(())
}

fn announce_if_shorter(editor: &Editor<'_>, len_before: usize) {
    if editor.view().len() < len_before {
        announce(editor, "xdel");
    }
}
