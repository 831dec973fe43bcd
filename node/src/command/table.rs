//! The command table. Routing, arity checks and `COMMAND` all derive from it.

use std::sync::LazyLock;

use hashbrown::HashTable;

use super::error::excerpt;
use super::spec::KeyPositions;
use super::{Error, Flags, Handler, Merge, Result, Spec};
use super::{cluster, connection, counters, expiry, info, introspection, keys, pubsub, scan, strings, wait};
use crate::pubsub::Kind::{Channel, Pattern, Sharded};
use Handler::{Keyed, Local, Sweep, Waiting};

const READ: Flags = Flags::READ;
const WRITE: Flags = Flags::WRITE;
const STORE: Flags = WRITE.and(Flags::GROWS);
const FAST: Flags = Flags::FAST;
const FAST_READ: Flags = READ.and(FAST);
const FAST_WRITE: Flags = WRITE.and(FAST);
const FAST_STORE: Flags = STORE.and(FAST);
const SESSION: Flags = Flags::SESSION.and(FAST);
const INTERNAL: Flags = READ.and(Flags::INTERNAL);

const NO_KEY: KeyPositions = KeyPositions::NONE;
const KEY: KeyPositions = KeyPositions::ONE;
const KEYS: KeyPositions = KeyPositions::ALL;
const PAIRS: KeyPositions = KeyPositions::PAIRS;

const fn row(name: &'static str, arity: i32, flags: Flags, keys: KeyPositions, handler: Handler) -> Spec {
    Spec { name, arity, flags, keys, handler }
}

#[rustfmt::skip]
pub(super) static TABLE: &[Spec] = &[
    row("get",               2, FAST_READ,   KEY,    Keyed(strings::get, None)),
    row("getpttl",           2, FAST_READ,   KEY,    Keyed(strings::get_pttl, None)),
    row("getex",            -2, FAST_WRITE,  KEY,    Keyed(strings::get_ex, None)),
    row("getdel",            2, FAST_WRITE,  KEY,    Keyed(strings::get_del, None)),
    row("getset",            3, FAST_STORE,  KEY,    Keyed(strings::get_set, None)),
    row("set",              -3, STORE,       KEY,    Keyed(strings::set, None)),
    row("setnx",             3, FAST_STORE,  KEY,    Keyed(strings::set_nx, None)),
    row("setex",             4, STORE,       KEY,    Keyed(strings::set_ex, None)),
    row("psetex",            4, STORE,       KEY,    Keyed(strings::pset_ex, None)),
    row("delifeq",           3, FAST_WRITE,  KEY,    Keyed(strings::del_if_eq, None)),
    row("mget",             -2, FAST_READ,   KEYS,   Keyed(strings::mget, Some(Merge::ByKey))),
    row("mset",             -3, STORE,       PAIRS,  Keyed(strings::mset, Some(Merge::Ok))),

    row("incr",              2, FAST_STORE,  KEY,    Keyed(counters::incr, None)),
    row("decr",              2, FAST_STORE,  KEY,    Keyed(counters::decr, None)),
    row("incrby",            3, FAST_STORE,  KEY,    Keyed(counters::incr_by, None)),
    row("decrby",            3, FAST_STORE,  KEY,    Keyed(counters::decr_by, None)),
    row("incrbyfloat",       3, FAST_STORE,  KEY,    Keyed(counters::incr_by_float, None)),

    row("del",              -2, WRITE,       KEYS,   Keyed(keys::del, Some(Merge::Sum))),
    row("unlink",           -2, FAST_WRITE,  KEYS,   Keyed(keys::del, Some(Merge::Sum))),
    row("exists",           -2, FAST_READ,   KEYS,   Keyed(keys::exists, Some(Merge::Sum))),
    row("touch",            -2, FAST_READ,   KEYS,   Keyed(keys::touch, Some(Merge::Sum))),
    row("type",              2, FAST_READ,   KEY,    Keyed(keys::key_type, None)),
    row("dbsize",            1, FAST_READ,   NO_KEY, Sweep(keys::db_size, Merge::Sum)),
    row("flushdb",          -1, WRITE,       NO_KEY, Sweep(keys::flush_db, Merge::Ok)),
    row("flushall",         -1, WRITE,       NO_KEY, Sweep(keys::flush_all, Merge::Ok)),
    row("keys",              2, READ,        NO_KEY, Sweep(scan::keys, Merge::Concatenate)),
    row("scan",             -2, READ,        NO_KEY, Waiting(scan::scan)),
    row(scan::STEP,         -2, INTERNAL,    NO_KEY, Sweep(scan::step, Merge::List)),

    row("expire",           -3, FAST_WRITE,  KEY,    Keyed(expiry::expire, None)),
    row("pexpire",          -3, FAST_WRITE,  KEY,    Keyed(expiry::pexpire, None)),
    row("expireat",         -3, FAST_WRITE,  KEY,    Keyed(expiry::expire_at, None)),
    row("pexpireat",        -3, FAST_WRITE,  KEY,    Keyed(expiry::pexpire_at, None)),
    row("persist",           2, FAST_WRITE,  KEY,    Keyed(expiry::persist, None)),
    row("ttl",               2, FAST_READ,   KEY,    Keyed(expiry::ttl, None)),
    row("pttl",              2, FAST_READ,   KEY,    Keyed(expiry::pttl, None)),
    row("expiretime",        2, FAST_READ,   KEY,    Keyed(expiry::expire_time, None)),
    row("pexpiretime",       2, FAST_READ,   KEY,    Keyed(expiry::pexpire_time, None)),

    row("ping",             -1, FAST,        NO_KEY, Local(connection::ping)),
    row("echo",              2, FAST,        NO_KEY, Local(connection::echo)),
    row("hello",            -1, SESSION,     NO_KEY, Local(connection::hello)),
    row("auth",             -2, SESSION,     NO_KEY, Local(connection::auth)),
    row("select",            2, SESSION,     NO_KEY, Local(connection::select)),
    row("reset",             1, SESSION,     NO_KEY, Local(connection::reset)),
    row("quit",             -1, SESSION,     NO_KEY, Local(connection::quit)),
    row("readonly",          1, SESSION,     NO_KEY, Local(connection::accept)),
    row("readwrite",         1, SESSION,     NO_KEY, Local(connection::accept)),
    row("asking",            1, SESSION,     NO_KEY, Local(connection::accept)),
    row("client|id",         2, SESSION,     NO_KEY, Local(connection::client_id)),
    row("client|info",       2, SESSION,     NO_KEY, Local(connection::client_info)),
    row("client|getname",    2, SESSION,     NO_KEY, Local(connection::client_get_name)),
    row("client|setname",    3, SESSION,     NO_KEY, Local(connection::client_set_name)),
    row("client|setinfo",    4, SESSION,     NO_KEY, Local(connection::client_set_info)),
    row("client|no-evict",   3, SESSION,     NO_KEY, Local(connection::client_no_evict)),
    row("wait",              3, Flags::SESSION, NO_KEY, Waiting(wait::wait)),
    row(wait::STEP,          1, INTERNAL,    NO_KEY, Sweep(wait::step, Merge::Least)),

    row("publish",           3, FAST,        NO_KEY, Local(pubsub::publish)),
    row("spublish",          3, FAST,        KEY,    Local(pubsub::publish_sharded)),
    row("subscribe",        -2, SESSION,     NO_KEY, Local(|context, reply| pubsub::subscribe(context, reply, Channel))),
    row("psubscribe",       -2, SESSION,     NO_KEY, Local(|context, reply| pubsub::subscribe(context, reply, Pattern))),
    row("ssubscribe",       -2, SESSION,     KEYS,   Local(|context, reply| pubsub::subscribe(context, reply, Sharded))),
    row("unsubscribe",      -1, SESSION,     NO_KEY, Local(|context, reply| pubsub::unsubscribe(context, reply, Channel))),
    row("punsubscribe",     -1, SESSION,     NO_KEY, Local(|context, reply| pubsub::unsubscribe(context, reply, Pattern))),
    row("sunsubscribe",     -1, SESSION,     KEYS,   Local(|context, reply| pubsub::unsubscribe(context, reply, Sharded))),
    row("pubsub|channels",  -2, Flags::NONE, NO_KEY, Local(|context, reply| pubsub::channels(context, reply, Channel))),
    row("pubsub|shardchannels", -2, Flags::NONE, NO_KEY, Local(|context, reply| pubsub::channels(context, reply, Sharded))),
    row("pubsub|numsub",    -2, Flags::NONE, NO_KEY, Local(|context, reply| pubsub::count_subscribers(context, reply, Channel))),
    row("pubsub|shardnumsub", -2, Flags::NONE, NO_KEY, Local(|context, reply| pubsub::count_subscribers(context, reply, Sharded))),
    row("pubsub|numpat",     2, Flags::NONE, NO_KEY, Local(pubsub::count_patterns)),
    row("pubsub|help",       2, Flags::NONE, NO_KEY, Local(pubsub::help)),

    row("info",             -1, Flags::NONE, NO_KEY, Waiting(info::info)),
    row("time",              1, FAST,        NO_KEY, Local(info::time)),
    row("role",              1, FAST,        NO_KEY, Local(info::role)),
    row("config|get",       -3, Flags::NONE, NO_KEY, Local(info::config_get)),
    row("config|set",       -4, Flags::NONE, NO_KEY, Local(info::config_set)),
    row("command",          -1, Flags::NONE, NO_KEY, Local(introspection::command)),
    row("command|count",     2, Flags::NONE, NO_KEY, Local(introspection::count)),
    row("command|list",      2, Flags::NONE, NO_KEY, Local(introspection::list)),
    row("command|info",     -2, Flags::NONE, NO_KEY, Local(introspection::info)),
    row("command|getkeys",  -3, Flags::NONE, NO_KEY, Local(introspection::get_keys)),

    row("cluster|info",      2, Flags::NONE, NO_KEY, Local(cluster::info)),
    row("cluster|myid",      2, Flags::NONE, NO_KEY, Local(cluster::my_id)),
    row("cluster|keyslot",   3, Flags::NONE, NO_KEY, Local(cluster::key_slot)),
    row("cluster|slots",     2, Flags::NONE, NO_KEY, Local(cluster::slots)),
    row("cluster|shards",    2, Flags::NONE, NO_KEY, Local(cluster::shards)),
    row("cluster|nodes",     2, Flags::NONE, NO_KEY, Local(cluster::nodes)),
];

/// What the first word of a command names.
pub(super) struct Family {
    pub(super) name: &'static str,
    /// The row for this word alone.
    pub(super) own: Option<&'static Spec>,
    pub(super) subcommands: Vec<&'static Spec>,
}

static FAMILIES: LazyLock<HashTable<Family>> = LazyLock::new(|| {
    let mut families: HashTable<Family> = HashTable::with_capacity(2 * TABLE.len());
    for spec in TABLE {
        let name = spec.name.split_once('|').map_or(spec.name, |(parent, _)| parent);
        let entry =
            families.entry(hash(name.as_bytes()), |family| family.name == name, |family| hash(family.name.as_bytes()));
        let family = entry.or_insert(Family { name, own: None, subcommands: Vec::new() }).into_mut();
        if name == spec.name { family.own = Some(spec) } else { family.subcommands.push(spec) }
    }
    families
});

/// Ignores case, and bytes past the longest name.
#[inline]
fn hash(name: &[u8]) -> u64 {
    let folded = name.iter().take(24).fold(0u64, |hash, &byte| hash.rotate_left(5) ^ u64::from(byte | 0x20));
    folded.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(26)
}

#[inline]
pub(super) fn family(name: &[u8]) -> Option<&'static Family> {
    FAMILIES.find(hash(name), |family| family.name.as_bytes().eq_ignore_ascii_case(name))
}

/// The families that `COMMAND` lists, in the order of the table.
pub(super) fn families() -> Vec<&'static Family> {
    let listed = TABLE.iter().filter(|spec| !spec.flags.has(Flags::INTERNAL));
    let mut families: Vec<&Family> =
        listed.filter_map(|spec| family(spec.name.split('|').next()?.as_bytes())).collect();
    families.dedup_by_key(|family| family.name);
    families
}

/// Finds a command's row, and checks the number of its arguments.
#[inline]
pub(crate) fn resolve(args: &[impl AsRef<[u8]>]) -> Result<&'static Spec> {
    let name = args.first().ok_or(Error::fixed("ERR empty command"))?.as_ref();
    let family = family(name).ok_or_else(|| unknown_command(args))?;
    let spec = match args.get(1) {
        Some(word) if !family.subcommands.is_empty() => subcommand(family, word.as_ref())?,
        _ => family.own.ok_or_else(|| Error::arity(family.name))?,
    };
    if spec.accepts(args.len()) { Ok(spec) } else { Err(Error::arity(spec.name)) }
}

fn subcommand(family: &Family, word: &[u8]) -> Result<&'static Spec> {
    let own_word = |spec: &Spec| &spec.name[family.name.len() + 1..];
    let found = family.subcommands.iter().find(|spec| own_word(spec).as_bytes().eq_ignore_ascii_case(word));
    found.copied().ok_or_else(|| {
        let known: Vec<String> = family.subcommands.iter().map(|spec| own_word(spec).to_uppercase()).collect();
        let (word, parent) = (excerpt(word, 128), family.name.to_uppercase());
        Error::rejected(format!("ERR unknown subcommand '{word}'. {parent} has {}.", known.join(", ")))
    })
}

#[cold]
fn unknown_command(args: &[impl AsRef<[u8]>]) -> Error {
    let mut quoted = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", excerpt(arg.as_ref(), room));
    }
    let name = excerpt(args[0].as_ref(), 128);
    Error::rejected(format!("ERR unknown command '{name}', with args beginning with: {quoted}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_found_by_its_name_in_any_case_and_its_arity_covers_its_keys() {
        for spec in TABLE {
            let mut args: Vec<String> = spec.name.split('|').map(str::to_uppercase).collect();
            if spec.name != "command" {
                args.resize(spec.arity.unsigned_abs() as usize, "x".into());
            }
            assert!(resolve(&args).is_ok_and(|found| std::ptr::eq(found, spec)), "{}", spec.name);
            assert!(spec.keys.indexes(args.len()).all(|index| index < args.len()), "{}", spec.name);
            assert!(!matches!(spec.handler, Keyed(..)) || spec.keys != NO_KEY, "{}", spec.name);
        }
    }

    #[test]
    fn the_manual_lists_every_command() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md")).unwrap();
        for spec in TABLE.iter().filter(|spec| !spec.flags.has(Flags::INTERNAL)) {
            let name = spec.name.replace('|', " ").to_uppercase();
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
