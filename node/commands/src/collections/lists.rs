//! Lists, except for taking items off their ends, which is in [`pops`](super::pops).

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Kind::List;
use ringcache_store::{Collection, Element, ElementId};

use super::elements::{self, Shape, negatable, ranks};
use super::pops::End::{self, Head, Tail};
use crate::args::{Args, Keyword, at_least, integer};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Lists", rows: &[
    keyed("lpush", -3, PUSH, KEY, |c, r| push(c, r, Head, &c.args[2..], None), "key item..."),
    keyed("rpush", -3, PUSH, KEY, |c, r| push(c, r, Tail, &c.args[2..], None), "key item..."),
    keyed("lpushx", -3, PUSH, KEY, |c, r| push_if_present(c, r, Head), "key item...").event("lpush"),
    keyed("rpushx", -3, PUSH, KEY, |c, r| push_if_present(c, r, Tail), "key item...").event("rpush"),
    keyed("llen", 2, FAST_READ, KEY, |c, r| elements::len(c, r, List), "key"),
    keyed("lindex", 3, READ, KEY, index, "key index"),
    keyed("lrange", 4, READ, KEY, range, "key start stop"),
    keyed("lpos", -3, READ, KEY, position, "key item [RANK rank] [COUNT count] [MAXLEN length]"),
    keyed("lset", 4, STORE, KEY, set, "key index item"),
    keyed("linsert", 5, STORE.union(WAKES), KEY, insert, "key (BEFORE | AFTER) pivot item"),
    keyed("lrem", 4, WRITE, KEY, remove, "key count item"),
    keyed("ltrim", 4, WRITE, KEY, trim, "key start stop"),
] };

#[inline]
pub(crate) fn push(
    call: &mut Call<'_, '_>,
    reply: &mut dyn Reply,
    end: End,
    items: &[&[u8]],
    deadline_ms: Option<u64>,
) -> Result {
    let mut list = call.edit(1, List)?;
    let mut len: Option<usize> = None;
    for item in items {
        len = Some(list.insert_item(end.place(), item, deadline_ms)?);
    }
    reply.integer(len.unwrap_or_else(|| list.view().len()) as i64);
    Ok(())
}

fn push_if_present(call: &mut Call<'_, '_>, reply: &mut dyn Reply, end: End) -> Result {
    let items = if call.edit(1, List)?.view().is_empty() { &[] } else { &call.args[2..] };
    push(call, reply, end, items, None)
}

/// Returns the item at an index. A negative index counts from the end.
pub(crate) fn item_at(list: Collection<'_>, index: i64) -> Option<Element<'_>> {
    list.at(usize::try_from(if index < 0 { index + list.len() as i64 } else { index }).ok()?)
}

fn index(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let index = call.args[2];
    let list = call.collection(1, List)?;
    let item = if list.is_empty() { None } else { item_at(list, integer(index)?) };
    reply.data_or_null(item.map(|item| item.value));
    let id = item.map(|item| ElementId { name: &[], order: item.order });
    call.use_elements(List, id.into_iter());
    Ok(())
}

fn range(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let limit = call.reply_limit();
    let start = integer(call.args[2])?;
    let stop = integer(call.args[3])?;
    let list = call.collection(1, List)?;
    Shape::Array.write(List, list.range(ranks(start, stop, list.len()), false), limit, reply)
}

fn position(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start \
         from the end of the list",
    );
    let unlimited_if_zero = |number: usize| if number == 0 { usize::MAX } else { number };
    let wanted = call.args[2];
    let mut args = Args::new(&call.args[3..]);
    let mut rank = 1;
    let mut count = None;
    let mut max_len = 0;
    while let Some(keyword) = args.keyword() {
        match keyword.as_bytes() {
            b"RANK" => rank = Some(negatable(args.integer()?)?).filter(|&rank| rank != 0).ok_or(ZERO_RANK)?,
            b"COUNT" => count = Some(at_least(0, args.value()?, "ERR COUNT can't be negative")?),
            b"MAXLEN" => max_len = at_least(0, args.value()?, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let list = call.collection(1, List)?;
    let looked_at = list.range(0..list.len(), rank < 0).take(unlimited_if_zero(max_len)).enumerate();
    let steps = looked_at.filter(|(_, item)| item.value == wanted).skip(rank.unsigned_abs() as usize - 1);
    let mut indexes = steps.map(|(step, _)| if rank < 0 { list.len() - 1 - step } else { step } as i64);
    match count {
        None => reply.integer_or_null(indexes.next()),
        Some(count) => {
            let indexes: Vec<i64> = indexes.take(unlimited_if_zero(count)).collect();
            reply.array(indexes.len());
            indexes.into_iter().for_each(|index| reply.integer(index));
        }
    }
    Ok(())
}

fn set(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (index, value) = (call.args[2], call.args[3]);
    let mut list = call.edit(1, List)?;
    if list.view().is_empty() {
        return Err(Error::NO_SUCH_KEY);
    }
    let order = item_at(list.view(), integer(index)?).ok_or(Error::fixed("ERR index out of range"))?.order;
    list.put(&Element { value, order, ..Element::default() })?;
    reply.ok();
    Ok(())
}

fn insert(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (pivot, item) = (call.args[3], call.args[4]);
    let offset = match Keyword::new(call.args[2]).as_bytes() {
        b"BEFORE" => 0,
        b"AFTER" => 1,
        _ => return Err(Error::SYNTAX),
    };
    let mut list = call.edit(1, List)?;
    let found = list.view().iter().position(|other| other.value == pivot);
    reply.integer(match found {
        Some(rank) => list.insert_item(rank + offset, item, None)? as i64,
        None => -i64::from(!list.view().is_empty()),
    });
    Ok(())
}

fn remove(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let count = negatable(integer(call.args[2])?)?;
    let unwanted = call.args[3];
    let mut list = call.edit(1, List)?;
    let equal = list.view().range(0..usize::MAX, count < 0).filter(|item| item.value == unwanted);
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let orders: Vec<u64> = equal.take(limit).map(|item| item.order).collect();
    orders.iter().for_each(|&order| _ = list.remove(ElementId { name: &[], order }));
    reply.integer(orders.len() as i64);
    Ok(())
}

fn trim(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (start, stop) = (integer(call.args[2])?, integer(call.args[3])?);
    let key = call.first_key;
    let mut list = call.edit(1, List)?;
    let len = list.view().len();
    let kept = ranks(start, stop, len);
    if kept.is_empty() {
        list.remove_ranks(0..len);
    } else if kept.len() == len {
        // Redis sends the `ltrim` event even when nothing is removed.
        list.sink().observers.announce(Some(List), "ltrim", &key);
    } else {
        list.remove_ranks(kept.end..len);
        list.remove_ranks(0..kept.start);
    }
    reply.ok();
    Ok(())
}
