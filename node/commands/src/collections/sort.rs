//! `SORT` and `SORT_RO`, which sort the elements of a list, set or sorted set.

use std::cmp::Ordering;

use ringcache_base::double::double;
use ringcache_base::{Error, Movable, Reply, Result};
use ringcache_store::{Access, Kind};

use super::elements::CopiedElements;
use crate::args::Args;
use crate::handler::rows::*;
use crate::handler::{Call, Flags};

/// The most lookups that `GET` patterns may make in one command.
const MAX_LOOKUPS: usize = 1 << 22;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Keys", rows: &[
    keyed("sort", -2, STORE.union(WAKES).union(Flags::USES_UNDECLARED_KEYS), KEY.and(Movable::Stored), |c, r| sort(c, r, true),
        "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA] [STORE destination]").event("sortstore"),
    keyed("sort_ro", -2, READ.union(Flags::USES_UNDECLARED_KEYS), KEY, |c, r| sort(c, r, false),
        "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA]"),
] };

#[derive(Default)]
struct SortOptions<'a> {
    by: Option<&'a [u8]>,
    is_unsorted: bool,
    /// The offset and the count.
    limit: Option<(i64, i64)>,
    gets: Vec<&'a [u8]>,
    is_descending: bool,
    is_alphabetical: bool,
    /// The index of the word that names the destination.
    store: Option<usize>,
}

impl<'a> SortOptions<'a> {
    fn parse(words: &'a [&'a [u8]], may_store: bool) -> Result<Self> {
        let mut args = Args::new(&words[2..]);
        let mut options = Self::default();
        while let Some(keyword) = args.keyword() {
            match keyword.as_bytes() {
                b"ASC" => options.is_descending = false,
                b"DESC" => options.is_descending = true,
                b"ALPHA" => options.is_alphabetical = true,
                b"LIMIT" if args.rest().len() >= 2 => options.limit = Some((args.integer()?, args.integer()?)),
                b"GET" => options.gets.push(args.value()?),
                b"BY" => options.is_unsorted |= !options.by.insert(args.value()?).contains(&b'*'),
                b"STORE" if may_store => {
                    options.store = args.value().map(|_| Some(words.len() - args.rest().len() - 1))?
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

/// What an item is sorted by.
#[derive(PartialEq, PartialOrd)]
enum Weight {
    Number(f64),
    Text(Option<Vec<u8>>),
}

/// Copies values out of other keys, and keeps count of their size.
struct Fetcher<'f, 'a, 'shard> {
    call: &'f mut Call<'a, 'shard>,
    bytes: usize,
}

impl Fetcher<'_, '_, '_> {
    /// Puts the item in place of the pattern's `*`, and returns the string at that key. If the pattern ends in
    /// `->field`, it returns that field of the hash at the key.
    fn fetch(&mut self, pattern: &[u8], item: &[u8]) -> Result<Option<Vec<u8>>> {
        const FOREIGN_KEY: Error = Error::fixed(
            "CROSSSLOT a pattern of SORT names a key of another slot. Use a whole database, which keeps all its keys \
             together: any from 16 to 255, as in redis://HOST:6379/20. Or give the pattern the sorted key's {tag}",
        );
        let value = match pattern.iter().position(|&byte| byte == b'*') {
            None => (pattern == b"#").then(|| item.to_vec()),
            Some(star) => {
                let after = &pattern[star + 1..];
                let now_ms = self.call.now_ms;
                let arrow = after.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < after.len());
                let key = [&pattern[..star], item, &after[..arrow.unwrap_or(after.len())]].concat();
                self.bytes += key.len();
                self.call.caller.check_name(&key, false)?;
                let (shard, key) = self.call.accessible_key(self.call.first_key.db, &key, FOREIGN_KEY)?;
                shard.get(&key, now_ms, Access::Read).and_then(|entry| match (entry.kind, arrow) {
                    (Kind::String, None) => Some(entry.value.to_vec()),
                    (Kind::Hash, Some(arrow)) => {
                        entry.collection().find(&after[arrow + 2..]).map(|element| element.value.to_vec())
                    }
                    _ => None,
                })
            }
        };
        self.bytes += value.as_ref().map_or(0, Vec::len);
        self.call.reply_limit().check(self.bytes).map(|()| value)
    }

    fn weigh(&mut self, item: &[u8], options: &SortOptions<'_>) -> Result<Weight> {
        let text = self.fetch(options.by.unwrap_or(b"#"), item)?;
        let number = match text.as_deref() {
            _ if options.is_alphabetical => return Ok(Weight::Text(text)),
            None | Some([]) => Some(0.0),
            Some(text) => double(text.trim_ascii_start()),
        };
        number.map(Weight::Number).ok_or(Error::fixed("ERR One or more scores can't be converted into double"))
    }
}

fn sort(call: &mut Call<'_, '_>, reply: &mut dyn Reply, may_store: bool) -> Result {
    let mut options = SortOptions::parse(call.args, may_store)?;
    let mut items: Vec<Vec<u8>> = Vec::new();
    if let Some(entry) = call.get_any(1, Access::Read) {
        if !matches!(entry.kind, Kind::List | Kind::Set | Kind::SortedSet) {
            return Err(Error::WRONG_TYPE);
        }
        if entry.kind == Kind::Set && options.is_unsorted && options.store.is_some() {
            options.by = None;
            options.is_unsorted = false;
            options.is_alphabetical = true;
        }
        let reverse = options.is_unsorted && options.is_descending && entry.kind != Kind::Set;
        items.extend(
            entry.collection().range(0..usize::MAX, reverse).map(|element| [element.name, element.value].concat()),
        );
    }
    let mut fetcher = Fetcher { call, bytes: 0 };
    if !options.is_unsorted {
        let weighed = items.into_iter().map(|item| Ok((fetcher.weigh(&item, &options)?, item)));
        let mut weighed: Vec<(Weight, Vec<u8>)> = weighed.collect::<Result<_>>()?;
        weighed.sort_by(|a, b| {
            // As in Redis, a tie between numbers is broken by comparing the items, and a tie between texts is not.
            let order = if options.is_alphabetical { a.0.partial_cmp(&b.0) } else { a.partial_cmp(b) };
            order.map_or(Ordering::Equal, if options.is_descending { Ordering::reverse } else { |order| order })
        });
        items = weighed.into_iter().map(|(_, item)| item).collect();
    }
    let (offset, count) = options.limit.unwrap_or((0, -1));
    let items = items.iter().skip(offset.max(0) as usize).take(usize::try_from(count).unwrap_or(usize::MAX));
    let gets: &[&[u8]] = if options.gets.is_empty() { &[b"#"] } else { &options.gets };
    if gets.len() > 1 && items.len().saturating_mul(gets.len()) > MAX_LOOKUPS {
        return Err(Error::rejected(format!("ERR SORT would be over the limit of {MAX_LOOKUPS} lookups")));
    }
    let lookups = items.flat_map(|item| gets.iter().map(move |pattern| (pattern, item)));
    let values: Vec<Option<Vec<u8>>> =
        lookups.map(|(pattern, item)| fetcher.fetch(pattern, item)).collect::<Result<_>>()?;
    if let Some(index) = options.store {
        let items: CopiedElements = values.iter().map(|value| (value.as_deref().unwrap_or_default(), 0)).collect();
        return items.store(call, index, Kind::List, reply);
    }
    reply.array(values.len());
    values.iter().for_each(|value| reply.data_or_null(value.as_deref()));
    Ok(())
}
