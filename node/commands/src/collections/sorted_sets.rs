//! Sorted sets, a member at a time. See also [`sorted_ranges`](super::sorted_ranges), [`pops`](super::pops) and
//! [`algebra`](super::algebra).

use ringcache_base::double::double;
use ringcache_base::{Error, Reply, Result};
use ringcache_store::Kind::SortedSet;
use ringcache_store::{Element, ElementId};

use super::elements;
use crate::args::{Keyword, is};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Sorted sets", rows: &[
    keyed("zadd", -4, PUSH, KEY, |c, r| add(c, r, AddOptions::default()), "key [NX | XX] [GT | LT] [CH] [INCR] (score member)...").element_at(3),
    keyed("zincrby", 4, PUSH, KEY, |c, r| add(c, r, AddOptions { increments: true, ..AddOptions::default() }), "key increment member").element_at(3),
    keyed("zrem", -3, FAST_WRITE, KEY, |c, r| elements::remove(c, r, SortedSet), "key member...").element_at(2),
    keyed("zcard", 2, FAST_READ, KEY, |c, r| elements::len(c, r, SortedSet), "key"),
    keyed("zscore", 3, FAST_READ, KEY, score, "key member").element_at(2),
    keyed("zmscore", -3, FAST_READ, KEY, scores, "key member..."),
    keyed("zrank", -3, FAST_READ, KEY, |c, r| rank(c, r, false), "key member [WITHSCORE]"),
    keyed("zrevrank", -3, FAST_READ, KEY, |c, r| rank(c, r, true), "key member [WITHSCORE]"),
    keyed("zrandmember", -2, READ, KEY, |c, r| elements::random(c, r, SortedSet, Some("withscores")), "key [count [WITHSCORES]]"),
    keyed("zscan", -3, READ, KEY, |c, r| elements::scan(c, r, SortedSet), "key cursor [MATCH pattern] [COUNT count]"),
] };

/// The options of `ZADD`.
#[derive(Clone, Copy, Default)]
struct AddOptions {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    counts_changes: bool,
    increments: bool,
}

impl AddOptions {
    /// Returns the scores and members that follow the options.
    #[inline]
    fn parse<'a>(&mut self, mut args: &'a [&'a [u8]]) -> Result<&'a [[&'a [u8]; 2]]> {
        while let [word, rest @ ..] = args {
            *match Keyword::new(word).as_bytes() {
                b"NX" => &mut self.only_new,
                b"XX" => &mut self.only_existing,
                b"GT" => &mut self.only_greater,
                b"LT" => &mut self.only_less,
                b"CH" => &mut self.counts_changes,
                b"INCR" => &mut self.increments,
                _ => break,
            } = true;
            args = rest;
        }
        let (pairs @ [_, ..], []) = args.as_chunks() else { return Err(Error::SYNTAX) };
        Err(Error::fixed(if self.only_new && self.only_existing {
            "ERR XX and NX options at the same time are not compatible"
        } else if [self.only_new, self.only_greater, self.only_less].iter().filter(|&&given| given).count() > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increments && pairs.len() > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(pairs);
        }))
    }

    /// Returns the member's new score, or `None` if the options leave the member unchanged.
    #[inline]
    fn apply(self, given: f64, old: Option<f64>) -> Result<Option<f64>> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        let new = if self.increments { old + given } else { given };
        if new.is_nan() && !self.only_new {
            return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
        }
        Ok((!(self.only_new || self.only_greater && new <= old || self.only_less && new >= old)).then_some(new))
    }
}

pub(crate) fn parse_scores(pairs: &[[&[u8]; 2]]) -> Result<smallvec::SmallVec<[f64; 8]>> {
    pairs.iter().map(|[score, _]| double(score).ok_or(Error::NOT_A_FLOAT)).collect()
}

#[inline]
fn add(call: &mut Call<'_, '_>, reply: &mut dyn Reply, mut options: AddOptions) -> Result {
    let pairs = options.parse(&call.args[2..])?;
    let scores = parse_scores(pairs)?;
    let mut set = call.edit(1, SortedSet)?;
    if options.increments {
        set.sink().observers.name_changes("zincr");
    }
    let mut counted = 0;
    let mut last = None;
    for (&[_, name], given) in pairs.iter().zip(scores) {
        let old = set.view().find(name).map(|old| (old.score(), old.deadline_ms));
        last = options.apply(given, old.map(|(score, _)| score))?;
        if let Some(score) = last.filter(|&new| old.is_none_or(|(old, _)| old != new)) {
            let order = Element::order_of(score);
            let deadline_ms = old.and_then(|(_, deadline_ms)| deadline_ms);
            counted += i64::from(set.put(&Element { name, value: &[], order, deadline_ms })? || options.counts_changes);
        } else {
            set.touch(ElementId::named(name));
        }
    }
    if options.increments {
        reply.double_or_null(last)
    } else {
        reply.integer(counted)
    }
    Ok(())
}

fn score(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let name = call.args[2];
    reply.double_or_null(call.collection_for(SortedSet, &[name])?.find(name).map(|member| member.score()));
    Ok(())
}

fn scores(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let names = &call.args[2..];
    let set = call.collection_for(SortedSet, &call.args[2..])?;
    reply.array(names.len());
    names.iter().for_each(|name| reply.double_or_null(set.find(name).map(|member| member.score())));
    Ok(())
}

fn rank(call: &mut Call<'_, '_>, reply: &mut dyn Reply, reverse: bool) -> Result {
    let with_score = match call.args[3..] {
        [] => false,
        [option] if is(option, "withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if reverse { "zrevrank" } else { "zrank" })),
    };
    let name = call.args[2];
    call.use_elements(SortedSet, std::iter::once(ElementId::named(name)));
    let set = call.collection(1, SortedSet)?;
    let rank_of = |member: &Element<'_>| match set.rank(member.order, name) {
        rank if reverse => (set.len() - 1 - rank) as i64,
        rank => rank as i64,
    };
    match set.find(name) {
        Some(member) if with_score => {
            reply.array(2);
            reply.integer(rank_of(&member));
            reply.double(member.score());
        }
        None if with_score => reply.null_array(),
        member => reply.integer_or_null(member.as_ref().map(rank_of)),
    }
    Ok(())
}
