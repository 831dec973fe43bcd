//! Ranges of a sorted set. A range may be given by rank, by score or by name, and is always converted to ranks.

use std::ops::Range;

use ringcache_base::double::loose_double;
use ringcache_base::{Error, Reply, Result};
use ringcache_store::Kind::SortedSet;
use ringcache_store::{Collection, Element};

use super::elements::{CopiedElements, Shape, ranks};
use crate::args::{Args, integer};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Sorted sets", rows: &[
    keyed("zrange", -4, READ, KEY, |c, r| range(c, r, None), "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]"),
    keyed("zrangestore", -5, STORE, TWO_KEYS, store, "destination key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count]").stores_at(1),
    keyed("zrevrange", -4, READ, KEY, |c, r| range(c, r, Some((By::Rank, Direction::Reverse))), "key start stop [WITHSCORES]"),
    keyed("zrangebyscore", -4, READ, KEY, |c, r| range(c, r, Some((By::Score, Direction::Forward))), "key min max [WITHSCORES] [LIMIT offset count]"),
    keyed("zrevrangebyscore", -4, READ, KEY, |c, r| range(c, r, Some((By::Score, Direction::Reverse))), "key max min [WITHSCORES] [LIMIT offset count]"),
    keyed("zrangebylex", -4, READ, KEY, |c, r| range(c, r, Some((By::Name, Direction::Forward))), "key min max [LIMIT offset count]"),
    keyed("zrevrangebylex", -4, READ, KEY, |c, r| range(c, r, Some((By::Name, Direction::Reverse))), "key max min [LIMIT offset count]"),
    keyed("zcount", 4, FAST_READ, KEY, |c, r| count(c, r, By::Score), "key min max"),
    keyed("zlexcount", 4, FAST_READ, KEY, |c, r| count(c, r, By::Name), "key min max"),
    keyed("zremrangebyrank", 4, WRITE, KEY, |c, r| remove(c, r, By::Rank), "key start stop"),
    keyed("zremrangebyscore", 4, WRITE, KEY, |c, r| remove(c, r, By::Score), "key min max"),
    keyed("zremrangebylex", 4, WRITE, KEY, |c, r| remove(c, r, By::Name), "key min max"),
] };

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Forward,
    Reverse,
}

enum Bounds<'a> {
    Ranks(i64, i64),
    /// A range of scores, as the first element order that is in the range and the first that is past it.
    Orders(u64, u64),
    Names(Cut<'a>, Cut<'a>),
}

/// One end of a range of names. It lies between two names, so it needs no flag for being inclusive.
enum Cut<'a> {
    Start,
    Before(&'a [u8]),
    After(&'a [u8]),
    End,
}

impl<'a> Bounds<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        let order = |text: &[u8], is_max: bool| {
            let (is_open, number) = text.strip_prefix(b"(").map_or((false, text), |number| (true, number));
            let score = if number.is_empty() { Some(0.0) } else { loose_double(number) };
            let score = score.ok_or(Error::fixed("ERR min or max is not a float"))?;
            Ok::<u64, Error>(Element::order_of(score) + u64::from(is_open != is_max))
        };
        let cut = |text: &'a [u8], is_max: bool| match text {
            b"-" => Ok(Cut::Start),
            b"+" => Ok(Cut::End),
            [bracket @ (b'(' | b'['), name @ ..] if (*bracket == b'(') == is_max => Ok(Cut::Before(name)),
            [b'(' | b'[', name @ ..] => Ok(Cut::After(name)),
            _ => Err(Error::fixed("ERR min or max not valid string range item")),
        };
        Ok(match by {
            By::Rank => Self::Ranks(integer(min)?, integer(max)?),
            By::Score => Self::Orders(order(min, false)?, order(max, true)?),
            By::Name => Self::Names(cut(min, false)?, cut(max, true)?),
        })
    }

    /// Converts the bounds to ranks that count from the lowest score. If `reverse` is set, bounds that were given as
    /// ranks count from the highest score.
    fn ranks(&self, set: Collection<'_>, reverse: bool) -> Range<usize> {
        // As in Redis, a range of names means something only where all scores are equal.
        let rank_of = |cut: &Cut<'_>| match (cut, set.at(0)) {
            (Cut::Before(name), Some(first)) => set.rank(first.order, name),
            (Cut::After(name), Some(first)) => set.rank(first.order, &[name, &[0][..]].concat()),
            (Cut::End, _) => set.len(),
            _ => 0,
        };
        let (start, end) = match self {
            Self::Ranks(start, stop) => match ranks(*start, *stop, set.len()) {
                given if reverse => (set.len() - given.end, set.len() - given.start),
                given => (given.start, given.end),
            },
            Self::Orders(first, after) => (set.rank(*first, &[]), set.rank(*after, &[])),
            Self::Names(min, max) => (rank_of(min), rank_of(max)),
        };
        start..end.max(start)
    }
}

struct Query<'a> {
    bounds: Bounds<'a>,
    reverse: bool,
    /// The offset and the count.
    limit: (i64, i64),
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Reads a query from `args`, which start with the bounds. `form` is the kind of bounds and the direction, if the
    /// command's name fixes those.
    fn parse(args: &'a [&'a [u8]], form: Option<(By, Direction)>, stores: bool) -> Result<Self> {
        let (mut by, mut direction) = form.unzip();
        let mut options = Args::new(&args[2..]);
        let mut limit = (0, -1);
        let mut with_scores = false;
        while let Some(keyword) = options.keyword() {
            match keyword.as_bytes() {
                b"WITHSCORES" if !stores => with_scores = true,
                b"LIMIT" if options.rest().len() >= 2 => limit = (options.integer()?, options.integer()?),
                b"REV" if direction.is_none() => direction = Some(Direction::Reverse),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::SYNTAX),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let reverse = direction == Some(Direction::Reverse);
        if by == By::Rank && std::mem::replace(&mut limit, (0, -1)).1 != -1 {
            let message = "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX";
            return Err(Error::fixed(message));
        }
        if by == By::Name && with_scores {
            return Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let (min, max) = if reverse && by != By::Rank { (args[1], args[0]) } else { (args[0], args[1]) };
        Ok(Self { bounds: Bounds::parse(by, min, max)?, reverse, limit, with_scores })
    }

    fn select<'s>(&self, set: Collection<'s>) -> impl Iterator<Item = Element<'s>> + Clone + use<'s> {
        let all = self.bounds.ranks(set, self.reverse);
        // A negative offset selects nothing, and a negative count everything.
        let skipped = usize::try_from(self.limit.0).unwrap_or(usize::MAX).min(all.len());
        let len = usize::try_from(self.limit.1).unwrap_or(usize::MAX).min(all.len() - skipped);
        let start = if self.reverse { all.end - skipped - len } else { all.start + skipped };
        set.range(start..start + len, self.reverse)
    }
}

fn range(call: &mut Call<'_, '_>, reply: &mut dyn Reply, form: Option<(By, Direction)>) -> Result {
    let query = Query::parse(&call.args[2..], form, false)?;
    let limit = call.reply_limit();
    Shape::pairs_if(query.with_scores).write(SortedSet, query.select(call.collection(1, SortedSet)?), limit, reply)
}

fn store(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let query = Query::parse(&call.args[3..], None, true)?;
    let members: CopiedElements =
        query.select(call.collection(2, SortedSet)?).map(|member| (member.name, member.order)).collect();
    members.store(call, 1, SortedSet, reply)
}

fn count(call: &mut Call<'_, '_>, reply: &mut dyn Reply, by: By) -> Result {
    let bounds = Bounds::parse(by, call.args[2], call.args[3])?;
    reply.integer(bounds.ranks(call.collection(1, SortedSet)?, false).len() as i64);
    Ok(())
}

fn remove(call: &mut Call<'_, '_>, reply: &mut dyn Reply, by: By) -> Result {
    let bounds = Bounds::parse(by, call.args[2], call.args[3])?;
    let mut set = call.edit(1, SortedSet)?;
    let ranks = bounds.ranks(set.view(), false);
    reply.integer(ranks.len() as i64);
    set.remove_ranks(ranks);
    Ok(())
}
