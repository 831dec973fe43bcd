//! Sets. Their unions, intersections and differences are in [`algebra`](super::algebra).

use ringcache_base::{Error, Reply, Result};
use ringcache_store::Kind::Set;
use ringcache_store::{Access, Element, ElementId};

use super::elements::{self, Shape};
use super::pops::pop_count;
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Sets", rows: &[
    keyed("sadd", -3, FAST_STORE, KEY, add, "key member...").element_at(2),
    keyed("srem", -3, FAST_WRITE, KEY, |c, r| elements::remove(c, r, Set), "key member...").element_at(2),
    keyed("scard", 2, FAST_READ, KEY, |c, r| elements::len(c, r, Set), "key"),
    keyed("sismember", 3, FAST_READ, KEY, |c, r| elements::has(c, r, Set), "key member").element_at(2),
    keyed("smismember", -3, FAST_READ, KEY, has_each, "key member..."),
    keyed("smembers", 2, READ, KEY, |c, r| elements::all(c, r, Set, Shape::Set), "key"),
    keyed("srandmember", -2, READ, KEY, |c, r| elements::random(c, r, Set, None), "key [count]"),
    keyed("spop", -2, FAST_WRITE, KEY, pop, "key [count]"),
    keyed("smove", 4, FAST_WRITE, TWO_KEYS, move_member, "source destination member"),
    keyed("sscan", -3, READ, KEY, |c, r| elements::scan(c, r, Set), "key cursor [MATCH pattern] [COUNT count]"),
] };

fn add(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let names = &call.args[2..];
    let mut added = 0;
    let mut set = call.edit(1, Set)?;
    for name in names {
        match set.view().find(name) {
            Some(_) => set.touch(ElementId::named(name)),
            None => added += i64::from(set.put(&Element::named(name))?),
        }
    }
    reply.integer(added);
    Ok(())
}

fn has_each(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let names = &call.args[2..];
    let set = call.collection_for(Set, &call.args[2..])?;
    reply.array(names.len());
    names.iter().for_each(|name| reply.integer(set.find(name).is_some().into()));
    Ok(())
}

fn pop(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let count = match call.args[2..] {
        [] => None,
        [count] => Some(pop_count(count)?),
        _ => return Err(Error::SYNTAX),
    };
    let limit = call.reply_limit();
    let mut set = call.edit(1, Set)?;
    let view = set.view();
    let wanted = count.unwrap_or(1);
    let mut ranks: Vec<usize> = match view.len() {
        len if wanted >= len => (0..len).collect(),
        len => rand::seq::index::sample(&mut rand::rng(), len, wanted).into_vec(),
    };
    let members = ranks.iter().filter_map(|&rank| view.at(rank));
    match count {
        Some(_) => Shape::Set.write(Set, members, limit, reply)?,
        None => reply.data_or_null(members.map(|member| member.name).next()),
    }
    // Members are removed from the highest rank down, so that each removal leaves the remaining ranks unchanged.
    ranks.sort_unstable();
    ranks.into_iter().rev().for_each(|rank| set.remove_at(rank, |_| {}));
    Ok(())
}

/// Handles `SMOVE`. The member keeps its deadline.
fn move_member(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let args = call.args;
    let name = call.args[3];
    let source =
        call.get(1, Set, Access::Edit)?.map(|entry| entry.collection().find(name).map(|member| member.deadline_ms));
    if source.is_some() {
        call.edit(2, Set)?;
    }
    if let Some(deadline_ms) = source.flatten().filter(|_| args[1] != args[2]) {
        call.name_changes("srem");
        call.edit(1, Set)?.remove(ElementId::named(name));
        call.name_changes("sadd");
        let mut destination = call.edit(2, Set)?;
        if destination.view().find(name).is_none() {
            destination.put(&Element { deadline_ms, ..Element::named(name) })?;
        }
    }
    reply.integer(source.flatten().is_some().into());
    Ok(())
}
