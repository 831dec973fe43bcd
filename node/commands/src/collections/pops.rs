//! Taking elements off the ends of lists and sorted sets.
//!
//! The blocking forms only check their timeout, and answer null if there is nothing to take. The waiting is done
//! outside, by the router.

use bytes::Bytes;
use ringcache_base::limits::ReplyLimit;
use ringcache_base::{Error, Front, KeyPositions, Reply, Result};
use ringcache_cluster::Views;
use ringcache_engine::observe::WakeCondition::{self, Elements};
use ringcache_engine::{BlockedOn, Keyspace, await_wake};
use ringcache_proto::v1::{Value, value};
use ringcache_store::Kind::{self, List, SortedSet};
use ringcache_store::{Access, Collection, Element};
use tokio_util::sync::CancellationToken;

use super::elements::{Shape, checked_len};
use crate::args::{Args, Keyword, at_least, integer, timeout_ms};
use crate::handler::rows::*;
use crate::handler::{Call, Editor, Request, Sender, Wait};
use End::{Head, Tail};

/// This internal command takes a key, a kind and the time when the client began to wait. It replies 1 once the key has
/// elements of that kind, or 0 once this node no longer leads the key's slot.
pub const AWAIT: &str = "ringcache.await";

/// This internal command takes a key, and replies with null. It is sent with the request id of a blocked command, which then
/// can no longer run. If that command has run already, this one gets its reply instead.
pub const CANCEL: &str = "ringcache.cancel";

/// This internal command runs the push that its other words make, even past a quota. It returns an element to where it was a
/// moment ago.
pub const PUT_BACK: &str = "ringcache.put_back";

const KEYS_THEN_TIMEOUT: KeyPositions = KeyPositions::range(1, -2);
const COUNTED: KeyPositions = KeyPositions::counted_at(1);
const TIMEOUT_THEN_COUNTED: KeyPositions = KeyPositions::counted_at(2);
const FOR_ITEMS: Blocking = Blocking::on(Elements(List));
const FOR_MEMBERS: Blocking = Blocking::on(Elements(SortedSet)).gives_back(|_, reply| add_back(reply));

#[rustfmt::skip]
pub(crate) static LISTS: Group = Group { title: "Lists", rows: &[
    keyed("lpop", -2, FAST_WRITE, KEY, |c, r| pop_items(c, r, Head), "key [count]"),
    keyed("rpop", -2, FAST_WRITE, KEY, |c, r| pop_items(c, r, Tail), "key [count]"),
    keyed("lmpop", -4, WRITE, COUNTED, |c, r| pop_many(c, r, List, 1), "numkeys key... (LEFT | RIGHT) [COUNT count]"),
    keyed("lmove", 5, STORE.union(WAKES), TWO_KEYS, move_item, "source destination (LEFT | RIGHT) (LEFT | RIGHT)"),
    keyed("rpoplpush", 3, STORE.union(WAKES), TWO_KEYS, move_item, "source destination"),
    keyed("blpop", -3, WRITE, KEYS_THEN_TIMEOUT, |c, r| pop_first(c, r, List, Head), "key... timeout")
        .blocks(FOR_ITEMS.gives_back(|_, reply| push_back(Head, reply))),
    keyed("brpop", -3, WRITE, KEYS_THEN_TIMEOUT, |c, r| pop_first(c, r, List, Tail), "key... timeout")
        .blocks(FOR_ITEMS.gives_back(|_, reply| push_back(Tail, reply))),
    keyed("blmpop", -5, WRITE, TIMEOUT_THEN_COUNTED, |c, r| pop_many(c, r, List, 2),
        "timeout numkeys key... (LEFT | RIGHT) [COUNT count]")
        .blocks(FOR_ITEMS.waits(timeout_first).gives_back(push_back_many)),
    keyed("blmove", 6, STORE.union(WAKES), TWO_KEYS, move_item, "source destination (LEFT | RIGHT) (LEFT | RIGHT) timeout")
        .blocks(FOR_ITEMS),
    keyed("brpoplpush", 4, STORE.union(WAKES), TWO_KEYS, move_item, "source destination timeout")
        .blocks(FOR_ITEMS),
    keyed(CANCEL, 2, INTERNAL.union(FAST_READ), KEY, cancel, ""),
    keyed(PUT_BACK, -4, INTERNAL.union(WRITE), KeyPositions::range(2, 2), put_back, ""),
    waiting(AWAIT, 4, INTERNAL, awaited!(await_elements; keyspace, views, closing), ""),
] };

#[rustfmt::skip]
pub(crate) static SORTED_SETS: Group = Group { title: "Sorted sets", rows: &[
    keyed("zpopmin", -2, FAST_WRITE, KEY, |c, r| pop_members(c, r, Head), "key [count]"),
    keyed("zpopmax", -2, FAST_WRITE, KEY, |c, r| pop_members(c, r, Tail), "key [count]"),
    keyed("zmpop", -4, WRITE, COUNTED, |c, r| pop_many(c, r, SortedSet, 1), "numkeys key... (MIN | MAX) [COUNT count]"),
    keyed("bzpopmin", -3, FAST_WRITE, KEYS_THEN_TIMEOUT, |c, r| pop_first(c, r, SortedSet, Head), "key... timeout")
        .blocks(FOR_MEMBERS),
    keyed("bzpopmax", -3, FAST_WRITE, KEYS_THEN_TIMEOUT, |c, r| pop_first(c, r, SortedSet, Tail), "key... timeout")
        .blocks(FOR_MEMBERS),
    keyed("bzmpop", -5, WRITE, TIMEOUT_THEN_COUNTED, |c, r| pop_many(c, r, SortedSet, 2),
        "timeout numkeys key... (MIN | MAX) [COUNT count]")
        .blocks(FOR_MEMBERS.waits(timeout_first)),
] };

/// An end of a list or sorted set. A sorted set's head is the member with the lowest score.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Head,
    Tail,
}

impl End {
    fn parse(word: &[u8], kind: Kind) -> Result<Self> {
        match (Keyword::new(word).as_bytes(), kind) {
            (b"LEFT", List) | (b"MIN", SortedSet) => Ok(Head),
            (b"RIGHT", List) | (b"MAX", SortedSet) => Ok(Tail),
            _ => Err(Error::SYNTAX),
        }
    }

    /// Returns the rank at which an item that is pushed to this end is inserted.
    pub(crate) fn place(self) -> usize {
        if self == Head { 0 } else { usize::MAX }
    }

    fn pop_event(self, kind: Kind) -> &'static str {
        [["lpop", "rpop"], ["zpopmin", "zpopmax"]][usize::from(kind == SortedSet)][self as usize]
    }

    /// Returns how many elements a pop of `count` gets, and fails if they would make too large a reply.
    fn available(self, collection: Collection<'_>, count: usize, limit: ReplyLimit) -> Result<usize> {
        if count == 1 {
            return Ok(collection.len().min(1));
        }
        checked_len(collection.range(0..collection.len(), self == Tail).take(count).map(Some), limit)
    }
}

fn timeout_first(args: &[&[u8]]) -> Option<Wait> {
    Some(Wait::seconds(args[1]))
}

/// Makes the push that undoes a pop from this end, whose reply has the key and then the items.
fn push_back(end: End, reply: Value) -> Vec<Bytes> {
    let mut words = words_of(reply);
    words[1..].reverse();
    [vec![if end == Head { "lpush" } else { "rpush" }.into()], words].concat()
}

fn push_back_many(args: &[Bytes], reply: Value) -> Vec<Bytes> {
    // The end is the last word, unless `COUNT` and its number follow.
    let end = args.iter().rev().find_map(|word| End::parse(word, List).ok());
    push_back(end.unwrap_or(Head), reply)
}

/// Makes the command that undoes a pop from a sorted set, whose reply has the key and then each member and its score.
fn add_back(reply: Value) -> Vec<Bytes> {
    let mut words = words_of(reply);
    words[1..].chunks_exact_mut(2).for_each(<[Bytes]>::reverse);
    words.insert(1, "nx".into());
    [vec!["zadd".into()], words].concat()
}

/// Returns the strings and scores of a reply, however they are nested.
fn words_of(reply: Value) -> Vec<Bytes> {
    match reply.kind {
        Some(value::Kind::Data(data)) => vec![data],
        Some(value::Kind::Double(score)) => vec![format!("{score:e}").into()],
        _ => reply.into_items().into_iter().flat_map(words_of).collect(),
    }
}

fn put_back(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let push = &call.args[1..];
    let spec = call.table().resolve(push)?;
    if !spec.flags.contains(PUSH) || spec.keys != KEY {
        return Err(Error::SYNTAX);
    }
    call.has_written = true;
    call.run_inner(Sender::Client(call.client), spec, push, reply)
}

fn cancel(_: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    reply.null_array();
    Ok(())
}

async fn await_elements(
    Request { args, session, .. }: Request<'_>,
    keyspace: &Keyspace,
    views: &Views,
    closing: &CancellationToken,
) -> Result<Value> {
    // The command is accepted only over gRPC, since no other front cancels the wait when the caller goes away.
    let cue = WakeCondition::from_number(integer(&args[2])? as u8).filter(|_| session.front == Front::Grpc);
    let cue = cue.ok_or(Error::SYNTAX)?;
    let want = BlockedOn { db: session.db, key: &args[1], cue, since_us: integer(&args[3])? as u64 };
    Ok(value::Kind::Integer(await_wake(keyspace, views, closing, &want).await.into()).into())
}

/// Removes `count` elements, which must exist, from one end. `write` is given each element before it is removed.
#[inline]
fn take(editor: &mut Editor<'_>, end: End, count: usize, write: impl FnMut(Element<'_>)) {
    let event = end.pop_event(editor.kind());
    editor.sink().observers.name_changes(event);
    let first = if end == Tail { editor.view().len() - count } else { 0 };
    if count == 1 {
        return editor.remove_at(first, write);
    }
    editor.view().range(first..first + count, end == Tail).for_each(write);
    editor.remove_ranks(first..first + count);
}

fn pop_items(call: &mut Call<'_, '_>, reply: &mut dyn Reply, end: End) -> Result {
    let count = match call.args[2..] {
        [] => None,
        [count] => Some(pop_count(count)?),
        _ => return Err(Error::arity(end.pop_event(List))),
    };
    let limit = call.reply_limit();
    let mut list = call.edit(1, List)?;
    let view = list.view();
    let available = end.available(view, count.unwrap_or(1), limit)?;
    match (count, view.is_empty()) {
        (None, true) => reply.null(),
        (None, false) => {}
        (Some(_), true) => reply.null_array(),
        (Some(_), false) => reply.array(available),
    }
    take(&mut list, end, available, |item| reply.data(item.value));
    Ok(())
}

fn pop_members(call: &mut Call<'_, '_>, reply: &mut dyn Reply, end: End) -> Result {
    let count = match call.args[2..] {
        [] => None,
        [count] => Some(pop_count(count)?),
        _ => return Err(Error::SYNTAX),
    };
    let limit = call.reply_limit();
    let mut set = call.edit(1, SortedSet)?;
    let available = end.available(set.view(), count.unwrap_or(1), limit)?;
    // Without a count, the one member and its score are not nested.
    let shape = if count.is_some() { Shape::Pairs } else { Shape::Map };
    if count.is_some() {
        reply.pairs(available)
    } else {
        reply.array(2 * available)
    }
    take(&mut set, end, available, |member| shape.write_one(SortedSet, &member, reply));
    Ok(())
}

pub(crate) fn pop_count(text: &[u8]) -> Result<usize> {
    at_least(0, text, "ERR value is out of range, must be positive")
}

/// Handles `BLPOP`, `BRPOP`, `BZPOPMIN` and `BZPOPMAX`.
fn pop_first(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind, end: End) -> Result {
    let args = call.args;
    timeout_ms(args[args.len() - 1])?;
    let Some(index) = first_filled(call, 1..args.len() - 1, kind)? else {
        reply.null_array();
        return Ok(());
    };
    let (len, shape) = if kind == List { (2, Shape::Array) } else { (3, Shape::Map) };
    let mut editor = call.edit(index, kind)?;
    reply.array(len);
    reply.data(args[index]);
    take(&mut editor, end, 1, |element| shape.write_one(kind, &element, reply));
    Ok(())
}

/// Handles `LMPOP`, `ZMPOP` and their blocking forms. `count_at` is the index of `numkeys`, which in the blocking forms
/// follows the timeout.
fn pop_many(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind, count_at: usize) -> Result {
    let args = call.args;
    let key_count = at_least(1, args[count_at], "ERR numkeys should be greater than 0")?;
    let keys = count_at + 1..key_count.saturating_add(count_at + 1);
    let mut options = Args::new(args.get(keys.end..).unwrap_or_default());
    let end = End::parse(options.value()?, kind)?;
    let mut count = None;
    while let Some(keyword) = options.keyword() {
        match keyword.as_bytes() {
            b"COUNT" if count.is_none() => {
                count = Some(at_least(1, options.value()?, "ERR count should be greater than 0")?);
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    args[1..count_at].iter().try_for_each(|timeout| timeout_ms(timeout).map(drop))?;
    let Some(index) = first_filled(call, keys, kind)? else {
        reply.null_array();
        return Ok(());
    };
    let limit = call.reply_limit();
    let mut editor = call.edit(index, kind)?;
    let available = end.available(editor.view(), count.unwrap_or(1), limit)?;
    reply.array(2);
    reply.data(args[index]);
    reply.array(available);
    take(&mut editor, end, available, |element| match kind {
        List => reply.data(element.value),
        _ => {
            reply.array(2);
            Shape::Map.write_one(kind, &element, reply);
        }
    });
    Ok(())
}

fn first_filled(call: &mut Call<'_, '_>, keys: std::ops::Range<usize>, kind: Kind) -> Result<Option<usize>> {
    for index in keys {
        if call.get(index, kind, Access::Update)?.is_some() {
            return Ok(Some(index));
        }
    }
    Ok(None)
}

/// Handles `LMOVE`, `RPOPLPUSH` and their blocking forms. The item keeps its deadline.
fn move_item(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (from, to, timeout) = match call.args[3..] {
        [from, to, ref timeout @ ..] => (End::parse(from, List)?, End::parse(to, List)?, timeout),
        ref timeout => (Tail, Head, timeout),
    };
    timeout.iter().try_for_each(|timeout| timeout_ms(timeout).map(drop))?;
    let source = call.edit(1, List)?;
    let Some(item) = source.view().range(0..usize::MAX, from == Tail).next() else {
        reply.null();
        return Ok(());
    };
    let (value, deadline_ms) = (item.value.to_vec(), item.deadline_ms);
    drop(source);
    // The push comes before the pop. Otherwise a list of one item that is its own destination would be deleted for a
    // moment, and its key would lose its deadline.
    let mut destination = call.edit(2, List)?;
    destination.sink().observers.name_changes(if to == Head { "lpush" } else { "rpush" });
    destination.insert_item(to.place(), &value, deadline_ms)?;
    drop(destination);
    take(&mut call.edit(1, List)?, from, 1, |_| {});
    reply.data(&value);
    Ok(())
}
