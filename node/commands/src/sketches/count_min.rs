//! Count-Min sketches, with RedisBloom's commands. As in RedisBloom, the errors start with `CMS:`.

use ringcache_base::{Error, Movable, Reply, Result};
use ringcache_store::sketch::count_min::{self, CountMin};
use ringcache_store::{Access, Kind};

use super::bloom::fraction;
use crate::args::{at_least, integer, is};
use crate::handler::Call;
use crate::handler::rows::*;
use crate::strings::patches::{Patches, replace};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Count-Min sketches", rows: &[
    keyed("cms.initbydim", 4, STORE, KEY, init_by_dimensions, "key width depth"),
    keyed("cms.initbyprob", 4, STORE, KEY, init_by_probability, "key error probability"),
    keyed("cms.incrby", -4, STORE, KEY, incr_by, "key (item amount)..."),
    keyed("cms.query", -3, READ, KEY, query, "key item..."),
    keyed("cms.merge", -4, STORE, KEY.and(Movable::CountedAt(2)), merge,
        "destination numkeys key... [WEIGHTS weight...]").stores_at(1),
    keyed("cms.info", 2, FAST_READ, KEY, info, "key"),
] };

fn refusal(error: count_min::Error) -> Error {
    Error::rejected(format!("CMS: {error}"))
}

fn init_by_dimensions(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    init(call, reply, |width, depth| {
        Ok((at_least(1, width, "CMS: invalid width")?, at_least(1, depth, "CMS: invalid depth")?))
    })
}

fn init_by_probability(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    init(call, reply, |error, probability| {
        let error = fraction(error).ok_or(Error::fixed("CMS: invalid overestimation value"))?;
        Ok(count_min::dimensions(error, fraction(probability).ok_or(Error::fixed("CMS: invalid prob value"))?))
    })
}

fn init(
    call: &mut Call<'_, '_>,
    reply: &mut dyn Reply,
    dimensions: impl Fn(&[u8], &[u8]) -> Result<(usize, usize)>,
) -> Result {
    if call.get_any(1, Access::Update).is_some() {
        return Err(Error::fixed("CMS: key already exists"));
    }
    let (width, depth) = dimensions(call.args[2], call.args[3])?;
    Patches::of(CountMin::new(width, depth).map_err(refusal)?.draft(), call.args[1]).store(call, Kind::CountMin)?;
    reply.ok();
    Ok(())
}

fn incr_by(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let key = call.args[1];
    let (pairs, []) = call.args[2..].as_chunks() else { return Err(Error::arity("cms.incrby")) };
    let mut sketch = open(call, 1, Access::Edit)?;
    let add = |&[item, amount]: &[&[u8]; 2]| {
        let amount = integer(amount).map_err(|_| Error::fixed("CMS: Cannot parse number"))?;
        Ok(sketch.add(item, amount.try_into().map_err(|_| Error::fixed("CMS: Number cannot be negative"))?))
    };
    let counts: Vec<u32> = pairs.iter().map(add).collect::<Result<_>>()?;
    Patches::of(sketch.draft(), key).store(call, Kind::CountMin)?;
    reply.array(counts.len());
    for count in counts {
        match count {
            u32::MAX => reply.fail(&Error::fixed("CMS: INCRBY overflow")),
            count => reply.integer(count.into()),
        }
    }
    Ok(())
}

fn query(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let items = &call.args[2..];
    let sketch = open(call, 1, Access::Read)?;
    reply.array(items.len());
    items.iter().for_each(|item| reply.integer(sketch.count(item).into()));
    Ok(())
}

fn merge(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    const FIRST_SOURCE: usize = 3;
    open(call, 1, Access::Update)?;
    let weights = parse_weights(call.args[2], &call.args[FIRST_SOURCE..])?;
    for index in FIRST_SOURCE..FIRST_SOURCE + weights.len() {
        open(call, index, Access::Read)?;
    }
    let value_at = |index: usize| call.peek(index).map_or(&[][..], |entry| entry.value);
    let sources: Vec<(&[u8], i64)> =
        (FIRST_SOURCE..).zip(weights).map(|(index, weight)| (value_at(index), weight)).collect();
    Error::check_work(sources.len(), value_at(1).len())?;
    let merged = CountMin::open(value_at(1)).map_err(refusal)?.merged(&sources).map_err(refusal)?;
    replace(call, Kind::CountMin, &merged)?;
    reply.ok();
    Ok(())
}

/// Returns a weight for each source. `count` is the number of sources, and `words` are the arguments after it.
fn parse_weights(count: &[u8], words: &[&[u8]]) -> Result<Vec<i64>> {
    integer(count).map_err(|_| Error::fixed("CMS: invalid numkeys"))?;
    let count = at_least(1, count, "CMS: Number of keys must be positive")?;
    match words.get(count..) {
        Some([]) => Ok(vec![1; count]),
        Some([keyword, weights @ ..]) if is(keyword, "weights") && weights.len() == count => weights
            .iter()
            .map(|weight| integer(weight).map_err(|_| Error::fixed("CMS: invalid weight value")))
            .collect(),
        _ if words.iter().any(|word| is(word, "weights")) => Err(Error::fixed("CMS: wrong number of keys/weights")),
        _ => Err(Error::fixed("CMS: wrong number of keys")),
    }
}

fn info(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let sketch = open(call, 1, Access::Read)?;
    reply.map(3);
    for (name, number) in
        [("width", sketch.width() as i64), ("depth", sketch.depth() as i64), ("count", sketch.total())]
    {
        reply.status(name);
        reply.integer(number);
    }
    Ok(())
}

fn open<'c>(call: &'c mut Call<'_, '_>, index: usize, access: Access) -> Result<CountMin<'c>> {
    let entry = call.get(index, Kind::CountMin, access)?.ok_or(Error::fixed("CMS: key does not exist"))?;
    CountMin::open(entry.value).map_err(refusal)
}
