//! The command table. Routing, arity checks, `COMMAND` and the manual all derive from it.

use std::sync::LazyLock;

use hashbrown::HashTable;
use ringcache_base::{Error, Result, excerpt};

use super::spec::Group;
use super::{Flags, Spec, unsupported};

/// In the order of the manual. Neighbours may share a title.
pub(super) static GROUPS: &[&Group] = &[
    &super::strings::values::GROUP,
    &super::strings::ranges::GROUP,
    &super::strings::lcs::GROUP,
    &super::strings::counters::GROUP,
    &super::strings::bits::GROUP,
    &super::strings::bitfield::GROUP,
    &super::collections::hashes::GROUP,
    &super::collections::lists::GROUP,
    &super::collections::pops::LISTS,
    &super::collections::sets::GROUP,
    &super::collections::algebra::SETS,
    &super::collections::sorted_sets::GROUP,
    &super::collections::sorted_ranges::GROUP,
    &super::collections::pops::SORTED_SETS,
    &super::collections::algebra::SORTED_SETS,
    &super::sketches::hyperloglog::GROUP,
    &super::sketches::bloom::GROUP,
    &super::sketches::count_min::GROUP,
    &super::keys::basics::GROUP,
    &super::keys::moves::GROUP,
    &super::collections::sort::GROUP,
    &super::keys::object::GROUP,
    &super::keys::scan::GROUP,
    &super::keys::exports::GROUP,
    &super::keys::expiry::GROUP,
    &super::collections::element_expiry::HASHES,
    &super::collections::element_expiry::LISTS,
    &super::collections::element_expiry::SETS,
    &super::collections::element_expiry::SORTED_SETS,
    &super::collections::expiring_writes::GROUP,
    &super::keys::retention::GROUP,
    &super::keys::invalidation::GROUP,
    &super::keys::leases::GROUP,
    &super::keys::locks::GROUP,
    &super::keys::hot_keys::GROUP,
    &super::connection::transaction::GROUP,
    &super::connection::block::GROUP,
    &super::connection::pubsub::GROUP,
    &super::connection::scripts::GROUP,
    &super::connection::setup::GROUP,
    &super::connection::clients::GROUP,
    &super::connection::tracking::GROUP,
    &super::connection::wait::GROUP,
    &super::server::info::GROUP,
    &super::server::config::GROUP,
    &super::server::saving::GROUP,
    &super::server::diagnosis::GROUP,
    &super::server::introspection::GROUP,
    &super::server::cluster::GROUP,
];

fn rows() -> impl Iterator<Item = &'static Spec> {
    GROUPS.iter().flat_map(|group| group.rows)
}

/// What the first word of a command names.
pub(super) struct Family {
    pub(super) name: &'static str,
    /// The row for this word alone.
    pub(super) own: Option<&'static Spec>,
    pub(super) subcommands: Vec<&'static Spec>,
}

static FAMILIES: LazyLock<HashTable<Family>> = LazyLock::new(|| {
    let mut families: HashTable<Family> = HashTable::with_capacity(2 * rows().count());
    for spec in rows() {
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

pub(super) struct Names;

impl ringcache_script::CommandNames for Names {
    fn contains(&self, name: &[u8]) -> bool {
        family(name).is_some()
    }
}

/// The families that `COMMAND` lists, in the order of the table.
pub(super) fn families() -> Vec<&'static Family> {
    let listed = rows().filter(|spec| !spec.flags.has(Flags::INTERNAL));
    let mut families: Vec<&Family> =
        listed.filter_map(|spec| family(spec.name.split('|').next()?.as_bytes())).collect();
    families.dedup_by_key(|family| family.name);
    families
}

/// Finds a command's row, and checks the number of its arguments.
#[inline]
pub(crate) fn resolve(args: &[impl AsRef<[u8]>]) -> Result<&'static Spec> {
    let name = args.first().ok_or(Error::fixed("ERR empty command"))?.as_ref();
    let family = family(name).ok_or_else(|| unsupported::refusal(name).unwrap_or_else(|| unknown_command(args)))?;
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
        let (word, parent) = (excerpt(word, 128), family.name.to_uppercase());
        Error::rejected(format!("ERR unknown subcommand '{word}'. Try {parent} HELP."))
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
    use crate::command::{Handler, KeyPositions};

    #[test]
    fn every_row_is_found_by_its_name_in_any_case_and_its_arity_covers_its_keys() {
        for spec in rows() {
            let mut args: Vec<String> = spec.name.split('|').map(str::to_uppercase).collect();
            if spec.name != "command" {
                args.resize(spec.arity.unsigned_abs() as usize, "x".into());
            }
            assert!(resolve(&args).is_ok_and(|found| std::ptr::eq(found, spec)), "{}", spec.name);
            assert!(spec.keys.indexes(&args).all(|index| index < args.len()), "{}", spec.name);
            assert!(!matches!(spec.handler, Handler::Keyed(..)) || spec.keys != KeyPositions::NONE, "{}", spec.name);
        }
    }
}
