//! Bloom filters, with RedisBloom's commands. As in RedisBloom, some of the errors do not start with `ERR`.

use std::ops::RangeInclusive;

use ringcache_base::double::double;
use ringcache_base::{Error, Reply, Result};
use ringcache_store::sketch::bloom::{self, Bloom};
use ringcache_store::{Access, Kind};

use crate::args::{Args, integer, is};
use crate::handler::Call;
use crate::handler::rows::*;
use crate::strings::patches::Patches;

const CAPACITIES: RangeInclusive<i64> = 1..=1 << 30;
const EXPANSIONS: RangeInclusive<i64> = 0..=1 << 15;
const NOT_FOUND: Error = Error::fixed("ERR not found");

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Bloom filters", rows: &[
    keyed("bf.reserve", -4, STORE, KEY, reserve, "key error_rate capacity [EXPANSION factor | NONSCALING]"),
    keyed("bf.add", 3, FAST_STORE, KEY, add, "key item"),
    keyed("bf.madd", -3, STORE, KEY, add_many, "key item..."),
    keyed("bf.insert", -4, STORE, KEY, insert,
        "key [CAPACITY capacity] [ERROR error_rate] [EXPANSION factor] [NOCREATE] [NONSCALING] ITEMS item..."),
    keyed("bf.exists", 3, FAST_READ, KEY, exists, "key item"),
    keyed("bf.mexists", -3, READ, KEY, exists_many, "key item..."),
    keyed("bf.card", 2, FAST_READ, KEY, card, "key"),
    keyed("bf.info", -2, FAST_READ, KEY, info, "key [CAPACITY | SIZE | FILTERS | ITEMS | EXPANSION]"),
] };

fn refusal(error: bloom::Error) -> Error {
    Error::rejected(format!("ERR {error}"))
}

/// The parameters of a new filter.
#[derive(Clone, Copy)]
struct FilterSettings {
    error_rate: f64,
    capacity: i64,
    /// The factor by which the filter grows when it is full, or zero if it must not grow.
    expansion: i64,
}

impl FilterSettings {
    const DEFAULT: Self = Self { error_rate: 0.01, capacity: 100, expansion: 2 };

    fn create(self) -> Result<Bloom<'static>> {
        Bloom::new(self.error_rate, self.capacity as u64, self.expansion as u16).map_err(refusal)
    }
}

/// Reads a number above 0 and below 1.
pub(crate) fn fraction(text: &[u8]) -> Option<f64> {
    double(text).filter(|&number| number > 0.0 && number < 1.0)
}

fn in_range(text: &[u8], range: RangeInclusive<i64>) -> Option<i64> {
    integer(text).ok().filter(|number| range.contains(number))
}

fn reserve(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let settings = parse_reserve(call.args)?;
    if call.get(1, Kind::Bloom, Access::Update)?.is_some() {
        return Err(Error::fixed("ERR item exists"));
    }
    Patches::of(settings.create()?.draft(), call.args[1]).store(call, Kind::Bloom)?;
    reply.ok();
    Ok(())
}

/// Reads the arguments of `BF.RESERVE`. Words that are not options are ignored, as RedisBloom ignores them.
fn parse_reserve(args: &[&[u8]]) -> Result<FilterSettings> {
    if args.len() > 7 {
        return Err(Error::arity("bf.reserve"));
    }
    let rate = args[2];
    let capacity = args[3];
    let options = &args[4..];
    double(rate).ok_or(Error::fixed("ERR bad error rate"))?;
    let error_rate = fraction(rate).ok_or(Error::fixed("ERR error rate must be in the range (0.000000, 1.000000)"))?;
    let capacity = integer(capacity).map_err(|_| Error::fixed("ERR bad capacity"))?;
    if !CAPACITIES.contains(&capacity) {
        return Err(Error::fixed("ERR capacity must be in the range [1, 1073741824]"));
    }
    let scales = !options.iter().any(|word| is(word, "nonscaling"));
    let expansion = match options.iter().position(|word| is(word, "expansion")).map(|at| options.get(at + 1)) {
        None if scales => FilterSettings::DEFAULT.expansion,
        None => 0,
        Some(None) => return Err(Error::fixed("ERR no expansion")),
        Some(Some(factor)) => integer(factor).map_err(|_| Error::fixed("ERR bad expansion"))?,
    };
    if !scales && expansion != 0 {
        return Err(Error::fixed("Nonscaling filters cannot expand"));
    }
    if !EXPANSIONS.contains(&expansion) {
        return Err(Error::fixed("ERR expansion must be in the range [0, 32768]"));
    }
    Ok(FilterSettings { error_rate, capacity, expansion })
}

fn add(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    reply.boolean(add_items(call, Some(FilterSettings::DEFAULT), &call.args[2..])?[0].map_err(refusal)?);
    Ok(())
}

fn add_many(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    write_outcomes(&add_items(call, Some(FilterSettings::DEFAULT), &call.args[2..])?, reply);
    Ok(())
}

fn insert(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let mut args = Args::new(&call.args[2..]);
    let mut settings = FilterSettings::DEFAULT;
    let mut creates = true;
    let mut scales = true;
    let items = loop {
        let keyword = args.keyword().ok_or_else(|| Error::arity("bf.insert"))?;
        let mut value = || args.value().map_err(|_| Error::arity("bf.insert"));
        match keyword.as_bytes() {
            b"ERROR" => settings.error_rate = fraction(value()?).ok_or(Error::fixed("Bad error rate"))?,
            b"CAPACITY" => settings.capacity = in_range(value()?, CAPACITIES).ok_or(Error::fixed("Bad capacity"))?,
            b"EXPANSION" => settings.expansion = in_range(value()?, EXPANSIONS).ok_or(Error::fixed("Bad expansion"))?,
            b"NOCREATE" => creates = false,
            b"NONSCALING" => scales = false,
            b"ITEMS" if args.rest().is_empty() => return Err(Error::arity("bf.insert")),
            b"ITEMS" => break args.rest(),
            _ => return Err(Error::fixed("Unknown argument received")),
        }
    };
    let settings = if scales { settings } else { FilterSettings { expansion: 0, ..settings } };
    write_outcomes(&add_items(call, creates.then_some(settings), items)?, reply);
    Ok(())
}

/// Whether an item was new.
type Outcome = Result<bool, bloom::Error>;

/// Adds the items, and stops after the first one for which the filter has no room. A missing filter is created from
/// `settings`, and is an error if there are none.
fn add_items(call: &mut Call<'_, '_>, settings: Option<FilterSettings>, items: &[&[u8]]) -> Result<Vec<Outcome>> {
    let key = call.args[1];
    let mut filter = match call.get(1, Kind::Bloom, Access::Edit)? {
        Some(entry) => Bloom::open(entry.value).map_err(refusal)?,
        None => settings.ok_or(NOT_FOUND)?.create()?,
    };
    let mut outcomes = Vec::with_capacity(items.len());
    for item in items {
        if outcomes.push_mut(filter.add(item)).is_err() {
            break;
        }
    }
    let patches = Patches::of(filter.draft(), key);
    drop(filter);
    patches.store(call, Kind::Bloom)?;
    Ok(outcomes)
}

fn write_outcomes(outcomes: &[Outcome], reply: &mut dyn Reply) {
    reply.array(outcomes.len());
    for &outcome in outcomes {
        match outcome {
            Ok(is_new) => reply.boolean(is_new),
            Err(error) => reply.fail(&refusal(error)),
        }
    }
}

fn exists(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let item = call.args[2];
    reply.boolean(filter_if_any(call)?.is_some_and(|filter| filter.contains(item)));
    Ok(())
}

fn exists_many(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let items = &call.args[2..];
    let filter = filter_if_any(call)?;
    reply.array(items.len());
    items.iter().for_each(|item| reply.boolean(filter.as_ref().is_some_and(|filter| filter.contains(item))));
    Ok(())
}

/// Returns the filter at the first key. As in RedisBloom, a key of another kind counts as missing and is not an error.
fn filter_if_any<'c>(call: &'c mut Call<'_, '_>) -> Result<Option<Bloom<'c>>> {
    let entry = call.get_any(1, Access::Read).filter(|entry| entry.kind == Kind::Bloom);
    entry.map(|entry| Bloom::open(entry.value)).transpose().map_err(refusal)
}

fn card(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let filter = call.read(1, Kind::Bloom)?.map(|entry| Bloom::open(entry.value)).transpose().map_err(refusal)?;
    reply.integer(filter.map_or(0, |filter| filter.items() as i64));
    Ok(())
}

fn info(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let wanted = match call.args[2..] {
        [] => None,
        [option] => Some(option),
        _ => return Err(Error::arity("bf.info")),
    };
    let value = call.read(1, Kind::Bloom)?.ok_or(NOT_FOUND)?.value;
    let filter = Bloom::open(value).map_err(refusal)?;
    let fields = [
        ("capacity", "Capacity", Some(filter.capacity() as i64)),
        ("size", "Size", Some(value.len() as i64)),
        ("filters", "Number of filters", Some(filter.layers() as i64)),
        ("items", "Number of items inserted", Some(filter.items() as i64)),
        ("expansion", "Expansion rate", filter.expansion().map(i64::from)),
    ];
    if let Some(wanted) = wanted {
        let field = fields.iter().find(|(option, ..)| is(wanted, option));
        let &(.., number) = field.ok_or(Error::fixed("Invalid information value"))?;
        reply.array(1);
        reply.integer_or_null(number);
    } else {
        reply.map(fields.len());
        for (_, name, number) in fields {
            reply.status(name);
            reply.integer_or_null(number);
        }
    }
    Ok(())
}
