//! Unions, intersections and differences of sets and of sorted sets. The sorted set commands also accept plain sets,
//! whose members count as having a score of 1.

use std::ops::Range;

use hashbrown::{HashMap, HashSet};
use ringcache_base::double::double;
use ringcache_base::{Error, KeyPositions, Movable, Reply, Result};
use ringcache_store::Kind::{self, Set, SortedSet};
use ringcache_store::{Access, Collection, Element, integer};

use super::elements::{CopiedElements, Shape};
use crate::args::{self, Args, Keyword, at_least};
use crate::handler::Call;
use crate::handler::rows::*;
use Operation::{Difference, Intersection, Union};
use Output::{Count, Members, Stored};

const COUNTED: KeyPositions = KeyPositions::counted_at(1);
const KEY_THEN_COUNTED: KeyPositions = KEY.and(Movable::CountedAt(2));

#[rustfmt::skip]
pub(crate) static SETS: Group = Group { title: "Sets", rows: &[
    keyed("sunion", -2, COMBINE, KEYS, |c, r| of_sets(c, r, Union, Members), "key..."),
    keyed("sinter", -2, COMBINE, KEYS, |c, r| of_sets(c, r, Intersection, Members), "key..."),
    keyed("sdiff", -2, COMBINE, KEYS, |c, r| of_sets(c, r, Difference, Members), "key..."),
    keyed("sunionstore", -3, STORE, KEYS, |c, r| of_sets(c, r, Union, Stored), "destination key...").stores_at(1),
    keyed("sinterstore", -3, STORE, KEYS, |c, r| of_sets(c, r, Intersection, Stored), "destination key...").stores_at(1),
    keyed("sdiffstore", -3, STORE, KEYS, |c, r| of_sets(c, r, Difference, Stored), "destination key...").stores_at(1),
    keyed("sintercard", -3, COMBINE, COUNTED, count_common, "numkeys key... [LIMIT limit]"),
] };

#[rustfmt::skip]
pub(crate) static SORTED_SETS: Group = Group { title: "Sorted sets", rows: &[
    keyed("zunion", -3, COMBINE, COUNTED, |c, r| of_sorted(c, r, Union, Members),
        "numkeys key... [WEIGHTS weight...] [AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]"),
    keyed("zinter", -3, COMBINE, COUNTED, |c, r| of_sorted(c, r, Intersection, Members),
        "numkeys key... [WEIGHTS weight...] [AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]"),
    keyed("zdiff", -3, COMBINE, COUNTED, |c, r| of_sorted(c, r, Difference, Members), "numkeys key... [WITHSCORES]"),
    keyed("zunionstore", -4, STORE, KEY_THEN_COUNTED, |c, r| of_sorted(c, r, Union, Stored),
        "destination numkeys key... [WEIGHTS weight...] [AGGREGATE (SUM | MIN | MAX)]").stores_at(1),
    keyed("zinterstore", -4, STORE, KEY_THEN_COUNTED, |c, r| of_sorted(c, r, Intersection, Stored),
        "destination numkeys key... [WEIGHTS weight...] [AGGREGATE (SUM | MIN | MAX)]").stores_at(1),
    keyed("zdiffstore", -4, STORE, KEY_THEN_COUNTED, |c, r| of_sorted(c, r, Difference, Stored), "destination numkeys key...").stores_at(1),
    keyed("zintercard", -3, COMBINE, COUNTED, |c, r| of_sorted(c, r, Intersection, Count), "numkeys key... [LIMIT limit]"),
] };

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Members,
    Stored,
    Count,
}

#[derive(Clone, Copy)]
struct Input<'a> {
    members: Collection<'a>,
    weight: f64,
}

/// Members and their scores.
type Scored<'a> = Vec<(&'a [u8], f64)>;

struct CombineOptions {
    weights: Vec<f64>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    /// An intersection stops once it has this many members.
    limit: usize,
}

impl Default for CombineOptions {
    fn default() -> Self {
        Self { weights: Vec::new(), aggregate: |a, b| zero_if_nan(a + b), with_scores: false, limit: usize::MAX }
    }
}

impl CombineOptions {
    fn parse(args: &[&[u8]], key_count: usize, operation: Operation, output: Output) -> Result<Self> {
        let mut args = Args::new(args);
        let mut options = Self::default();
        let has_scores = operation != Difference && output != Count;
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"WEIGHTS" if has_scores && args.rest().len() >= key_count => {
                    let weight = |_| double(args.value()?).ok_or(Error::fixed("ERR weight value is not a float"));
                    options.weights = (0..key_count).map(weight).collect::<Result<_>>()?;
                }
                b"AGGREGATE" if has_scores => {
                    options.aggregate = match Keyword::new(args.value()?).as_bytes() {
                        b"SUM" => Self::default().aggregate,
                        b"MIN" => f64::min,
                        b"MAX" => f64::max,
                        _ => return Err(Error::SYNTAX),
                    }
                }
                b"WITHSCORES" if output == Members => options.with_scores = true,
                b"LIMIT" if output == Count => {
                    let limit = at_least(0, args.value()?, "ERR LIMIT can't be negative")?;
                    options.limit = if limit == 0 { usize::MAX } else { limit };
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

impl Input<'_> {
    fn score(&self, member: &Element<'_>) -> f64 {
        self.weight * if self.members.kind() == Set { 1.0 } else { member.score() }
    }
}

fn of_sets(call: &mut Call<'_, '_>, reply: &mut dyn Reply, operation: Operation, output: Output) -> Result {
    let keys = 1 + usize::from(output == Stored)..call.args.len();
    look_up(call, keys.clone(), Set)?;
    let mut members = combine(call, keys, operation, &CombineOptions::default());
    // Redis gathers a union or difference in a set, and a set that has only integers comes out sorted.
    if operation != Intersection && members.iter().all(|(name, _)| integer(name).is_some()) {
        members.sort_by_cached_key(|(name, _)| integer(name));
    }
    if output == Members {
        return Shape::Set.write(Set, members.iter().map(|(name, _)| Element::named(name)), call.reply_limit(), reply);
    }
    members.into_iter().map(|(name, _)| (name, 0)).collect::<CopiedElements>().store(call, 1, Set, reply)
}

fn count_common(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let key_count = at_least(1, call.args[1], "ERR numkeys should be greater than 0")?;
    let too_many = Error::fixed("ERR Number of keys can't be greater than number of args");
    let options =
        CombineOptions::parse(call.args[2..].get(key_count..).ok_or(too_many)?, key_count, Intersection, Count)?;
    look_up(call, 2..2 + key_count, Set)?;
    reply.integer(combine(call, 2..2 + key_count, Intersection, &options).len() as i64);
    Ok(())
}

fn of_sorted(call: &mut Call<'_, '_>, reply: &mut dyn Reply, operation: Operation, output: Output) -> Result {
    let first = 2 + usize::from(output == Stored);
    let Ok(key_count @ 1..) = usize::try_from(args::integer(call.args[first - 1])?) else {
        let name = call.name();
        return Err(Error::rejected(format!("ERR at least 1 input key is needed for '{name}' command")));
    };
    let options = call.args[first..].get(key_count..).ok_or(Error::SYNTAX)?;
    look_up(call, first..first + key_count, SortedSet)?;
    let options = CombineOptions::parse(options, key_count, operation, output)?;
    let scored = combine(call, first..first + key_count, operation, &options);
    if output == Count {
        reply.integer(scored.len() as i64);
        return Ok(());
    }
    let mut members: Vec<(&[u8], u64)> = scored.iter().map(|&(name, score)| (name, Element::order_of(score))).collect();
    members.sort_unstable_by_key(|&(name, order)| (order, name));
    if output == Members {
        let members = members.iter().map(|&(name, order)| Element { order, ..Element::named(name) });
        return Shape::pairs_if(options.with_scores).write(SortedSet, members, call.reply_limit(), reply);
    }
    members.into_iter().collect::<CopiedElements>().store(call, 1, SortedSet, reply)
}

/// Checks that each key is missing, a set, or of this kind.
fn look_up(call: &mut Call<'_, '_>, mut keys: Range<usize>, kind: Kind) -> Result {
    let is_fit = |index| call.get_any(index, Access::Read).is_none_or(|entry| [Set, kind].contains(&entry.kind));
    if keys.all(is_fit) { Ok(()) } else { Err(Error::WRONG_TYPE) }
}

/// Returns the operation's result, with the members in the order in which they were first met.
fn combine<'c>(
    call: &'c Call<'_, '_>,
    keys: Range<usize>,
    operation: Operation,
    options: &CombineOptions,
) -> Scored<'c> {
    let weights = options.weights.iter().copied().chain(std::iter::repeat(1.0));
    let collection = |index| call.peek(index).map_or(Collection::empty(Set), |entry| entry.collection());
    let mut inputs: Vec<Input<'c>> =
        keys.zip(weights).map(|(key, weight)| Input { members: collection(key), weight }).collect();
    // Redis starts with the smallest input. The order of a sum affects its rounding, so the same order is used here.
    if operation == Intersection || operation == Union && inputs.iter().any(|input| input.members.kind() == SortedSet) {
        inputs.sort_by_key(|input| input.members.len());
    }
    match operation {
        Union => union(&inputs, options),
        Intersection => intersection(&inputs, options),
        Difference => difference(&inputs),
    }
}

fn union<'a>(inputs: &[Input<'a>], options: &CombineOptions) -> Scored<'a> {
    let mut scored: Scored<'a> = Vec::new();
    let mut places: HashMap<&[u8], usize> = HashMap::default();
    for (input, member) in inputs.iter().flat_map(|input| input.members.iter().map(move |member| (input, member))) {
        let score = zero_if_nan(input.score(&member));
        let place = *places.entry(member.name).or_insert(scored.len());
        match scored.get_mut(place) {
            Some((_, total)) => *total = (options.aggregate)(*total, score),
            None => scored.push((member.name, score)),
        }
    }
    scored
}

fn intersection<'a>(inputs: &[Input<'a>], options: &CombineOptions) -> Scored<'a> {
    let common = inputs[0].members.iter().filter_map(|member| {
        let add =
            |total, input: &Input<'a>| Some((options.aggregate)(total, input.score(&input.members.find(member.name)?)));
        Some((member.name, inputs[1..].iter().try_fold(zero_if_nan(inputs[0].score(&member)), add)?))
    });
    common.take(options.limit).collect()
}

fn difference<'a>(inputs: &[Input<'a>]) -> Scored<'a> {
    let (first, others) = (inputs[0], &inputs[1..]);
    // Either look for each member in every other input, or read each of those once: whichever is less work.
    let reads: usize = others.iter().map(|input| input.members.len()).sum();
    let excluded: Option<HashSet<&[u8]>> = (reads < first.members.len().saturating_mul(others.len()) / 2)
        .then(|| others.iter().flat_map(|input| input.members.iter()).map(|member| member.name).collect());
    let kept = first.members.iter().filter(|member| match &excluded {
        Some(excluded) => !excluded.contains(member.name),
        None => others.iter().all(|input| input.members.find(member.name).is_none()),
    });
    kept.map(|member| (member.name, first.score(&member))).collect()
}

fn zero_if_nan(number: f64) -> f64 {
    if number.is_nan() { 0.0 } else { number }
}
