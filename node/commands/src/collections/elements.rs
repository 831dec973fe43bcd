//! What the commands of all four collections share: replies made of elements, scans, random picks and stored results.

use std::ops::{ControlFlow, Range};

use rand::RngExt;
use ringcache_base::double::DoubleText;
use ringcache_base::limits::ReplyLimit;
use ringcache_base::{Error, Reply, Result, glob};
use ringcache_store::{Cause, Collection, Element, ElementId, Kind};

use crate::args::{Args, integer, is};
use crate::handler::{Call, check_collection_key};
use crate::keys::scan::{TOO_COSTLY, checked_count, checked_pattern, cursor};

/// What an element takes beyond its own bytes, roughly, in a reply or in a collection.
const OVERHEAD_BYTES: usize = 16;
/// The most random elements, with repeats, that one command may ask for.
const MAX_PICKS: usize = 1 << 20;

/// The form of a reply made of elements.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    /// An array of the elements' names, or of a list's items.
    Array,
    Set,
    /// An array of a hash's values.
    Values,
    Map,
    /// Each name with its value or score.
    Pairs,
}

impl Shape {
    pub(crate) fn pairs_if(wanted: bool) -> Self {
        if wanted { Self::Pairs } else { Self::Array }
    }

    pub(crate) fn write<'e>(
        self,
        kind: Kind,
        elements: impl Iterator<Item = Element<'e>> + Clone,
        limit: ReplyLimit,
        reply: &mut dyn Reply,
    ) -> Result {
        self.begin(checked_len(elements.clone().map(Some), limit)?, reply);
        elements.for_each(|element| self.write_one(kind, &element, reply));
        Ok(())
    }

    pub(crate) fn begin(self, len: usize, reply: &mut dyn Reply) {
        match self {
            Self::Array | Self::Values => reply.array(len),
            Self::Set => reply.set(len),
            Self::Map => reply.map(len),
            Self::Pairs => reply.pairs(len),
        }
    }

    #[inline]
    pub(crate) fn write_one(self, kind: Kind, element: &Element<'_>, reply: &mut dyn Reply) {
        if self == Self::Pairs {
            reply.pair();
        }
        reply.data(if kind == Kind::List || self == Self::Values { element.value } else { element.name });
        match self {
            Self::Map | Self::Pairs if kind == Kind::SortedSet => reply.double(element.score()),
            Self::Map | Self::Pairs => reply.data(element.value),
            _ => {}
        }
    }
}

/// Counts the elements, and fails if a reply that has them all would be too large.
pub(crate) fn checked_len<'e>(
    mut elements: impl Iterator<Item = Option<Element<'e>>>,
    limit: ReplyLimit,
) -> Result<usize> {
    let counted = elements.try_fold((0, 0), |(len, bytes), element| {
        let bytes = bytes + element.map_or(0, |element| element.name.len() + element.value.len());
        limit.check(bytes + len * OVERHEAD_BYTES).map(|()| (len + 1, bytes))
    });
    counted.map(|(len, _)| len)
}

/// Returns the ranks from `start` to `stop`, both included. A negative index counts from the end.
pub(crate) fn ranks(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_start = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_start(stop).saturating_add(1).clamp(0, len as i64);
    from_start(start).clamp(0, end) as usize..end as usize
}

/// Handles `HLEN`, `LLEN`, `SCARD` and `ZCARD`.
pub(crate) fn len(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    reply.integer(call.collection(1, kind)?.len() as i64);
    Ok(())
}

/// Handles `HGETALL`, `HKEYS`, `HVALS` and `SMEMBERS`.
pub(crate) fn all(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind, shape: Shape) -> Result {
    let limit = call.reply_limit();
    shape.write(kind, call.collection(1, kind)?.iter(), limit, reply)
}

/// Handles `HEXISTS` and `SISMEMBER`.
pub(crate) fn has(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let name = call.args[2];
    reply.integer(call.collection_for(kind, &[name])?.find(name).is_some().into());
    Ok(())
}

/// Handles `HDEL`, `SREM` and `ZREM`.
pub(crate) fn remove(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let names = &call.args[2..];
    let mut editor = call.edit(1, kind)?;
    reply.integer(names.iter().filter(|name| editor.remove(ElementId::named(name))).count() as i64);
    Ok(())
}

/// Handles `HSCAN`, `SSCAN` and `ZSCAN`.
pub(crate) fn scan(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind) -> Result {
    let cost = call.limits().pattern_cost;
    let limit = call.reply_limit();
    let from = cursor(call.args[2])?;
    let mut args = Args::new(&call.args[3..]);
    let collection = call.collection(1, kind)?;
    let mut count = 10;
    let mut pattern = &b"*"[..];
    let mut has_values = kind != Kind::Set;
    while let Some(keyword) = args.keyword().filter(|_| !collection.is_empty()) {
        match keyword.as_bytes() {
            b"COUNT" => count = checked_count(args.integer()?)?,
            b"MATCH" => pattern = checked_pattern(args.value()?)?,
            b"NOVALUES" if kind == Kind::Hash => has_values = false,
            b"NOVALUES" => return Err(Error::fixed("ERR NOVALUES option can only be used in HSCAN")),
            _ => return Err(Error::SYNTAX),
        }
    }
    let mut found = Vec::new();
    let mut is_too_costly = false;
    let next = collection.scan(from, |element| {
        let is_match = glob::matches(pattern, element.name, cost);
        found.extend((is_match == Some(true)).then_some(element));
        count -= 1;
        is_too_costly |= is_match.is_none();
        if count > 0 && !is_too_costly { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    let len = if is_too_costly { Err(TOO_COSTLY) } else { checked_len(found.iter().copied().map(Some), limit) }?;
    reply.array(2);
    reply.string(itoa::Buffer::new().format(next.unwrap_or(0)));
    reply.array(len << u8::from(has_values));
    for element in found {
        reply.data(element.name);
        match kind {
            Kind::SortedSet => reply.string(DoubleText::new(element.score()).as_str()),
            _ if has_values => reply.data(element.value),
            _ => {}
        }
    }
    Ok(())
}

/// Handles `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`. `with` is the name of the option that asks for pairs.
pub(crate) fn random(call: &mut Call<'_, '_>, reply: &mut dyn Reply, kind: Kind, with: Option<&str>) -> Result {
    let [_, _, count, options @ ..] = call.args else {
        let collection = call.collection(1, kind)?;
        reply.data_or_null(collection.at(random_rank(collection)).map(|element| element.name));
        return Ok(());
    };
    let count = match with {
        None if !options.is_empty() => Err(Error::SYNTAX),
        _ => negatable(integer(count)?),
    }?;
    let shape = match options {
        [] => Shape::Array,
        [option] if with.is_some_and(|with| is(option, with)) => Shape::Pairs,
        _ => return Err(Error::SYNTAX),
    };
    if shape == Shape::Pairs && count.abs() > i64::MAX / 2 {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let limit = call.reply_limit();
    let collection = call.collection(1, kind)?;
    let wanted = count.unsigned_abs() as usize;
    let ranks: Vec<usize> = match count {
        _ if collection.is_empty() => Vec::new(),
        0.. if wanted >= collection.len() => return shape.write(kind, collection.iter(), limit, reply),
        0.. => rand::seq::index::sample(&mut rand::rng(), collection.len(), wanted).into_vec(),
        _ if wanted > MAX_PICKS => {
            return Err(Error::rejected(format!("ERR count is under the limit of -{MAX_PICKS}")));
        }
        _ => (0..wanted).map(|_| random_rank(collection)).collect(),
    };
    shape.write(kind, ranks.iter().filter_map(|&rank| collection.at(rank)), limit, reply)
}

/// Returns a random rank in the collection, or zero if it is empty.
fn random_rank(collection: Collection<'_>) -> usize {
    rand::rng().random_range(0..collection.len().max(1))
}

pub(crate) fn negatable(number: i64) -> Result<i64> {
    let message = "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807";
    number.checked_neg().map(|_| number).ok_or(Error::fixed(message))
}

/// The elements of a result, copied out of the collections that they came from.
#[derive(Default)]
pub(crate) struct CopiedElements {
    bytes: Vec<u8>,
    /// For each element, this has where it ends in `bytes`, and its order.
    ends: Vec<(usize, u64)>,
}

impl<'e> FromIterator<(&'e [u8], u64)> for CopiedElements {
    fn from_iter<I: IntoIterator<Item = (&'e [u8], u64)>>(elements: I) -> Self {
        let mut gathered = Self::default();
        elements.into_iter().for_each(|(bytes, order)| gathered.push(bytes, order));
        gathered
    }
}

impl CopiedElements {
    pub(crate) fn push(&mut self, bytes: &[u8], order: u64) {
        self.bytes.extend_from_slice(bytes);
        self.ends.push((self.bytes.len(), order));
    }

    /// Stores the elements as the value of the key at `args[index]`, or deletes that key if there are none. Replies
    /// with the number of elements.
    pub(crate) fn store(&self, call: &mut Call<'_, '_>, index: usize, kind: Kind, reply: &mut dyn Reply) -> Result {
        let bytes = if kind == Kind::SortedSet { 2 } else { 1 } * (self.bytes.len() + self.ends.len() * OVERHEAD_BYTES);
        let now_ms = call.now_ms;
        let key = call.key_at(index).1;
        if !self.ends.is_empty() {
            call.check_pin(&key, bytes)?;
            call.make_room(bytes)?;
        }
        check_collection_key(&key)?;
        call.shard_of(key.slot).replace_value(&key, |shard| -> Result {
            shard.discard(&key, if self.ends.is_empty() { Cause::Deleted } else { Cause::Replaced });
            let mut editor = shard.edit(key, kind, now_ms).ok_or(Error::WRONG_TYPE)?;
            let mut start = 0;
            for &(end, order) in &self.ends {
                let bytes = &self.bytes[std::mem::replace(&mut start, end)..end];
                match kind {
                    Kind::List => _ = editor.insert_item(usize::MAX, bytes, None)?,
                    _ => _ = editor.put(&Element { order, ..Element::named(bytes) })?,
                }
            }
            Ok(())
        })?;
        reply.integer(self.ends.len() as i64);
        Ok(())
    }
}
