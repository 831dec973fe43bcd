//! The list of all commands. A new group of rows gets a line here.

use std::sync::LazyLock;

use crate::handler::{Group, Table};

/// The groups are listed in the order of the manual. Adjacent groups with the same title share one heading.
pub(crate) static GROUPS: &[&Group] = &[
    &crate::strings::values::GROUP,
    &crate::strings::ranges::GROUP,
    &crate::strings::lcs::GROUP,
    &crate::strings::counters::GROUP,
    &crate::strings::bits::GROUP,
    &crate::strings::bitfield::GROUP,
    &crate::collections::hashes::GROUP,
    &crate::collections::lists::GROUP,
    &crate::collections::pops::LISTS,
    &crate::collections::sets::GROUP,
    &crate::collections::algebra::SETS,
    &crate::collections::sorted_sets::GROUP,
    &crate::collections::sorted_ranges::GROUP,
    &crate::collections::pops::SORTED_SETS,
    &crate::collections::algebra::SORTED_SETS,
    &crate::streams::adding::GROUP,
    &crate::streams::ranges::GROUP,
    &crate::streams::reads::GROUP,
    &crate::streams::deleting::GROUP,
    &crate::streams::groups::GROUP,
    &crate::streams::pending::GROUP,
    &crate::streams::claims::GROUP,
    &crate::streams::info::GROUP,
    &crate::sketches::hyperloglog::GROUP,
    &crate::sketches::bloom::GROUP,
    &crate::sketches::count_min::GROUP,
    &crate::keys::basics::GROUP,
    &crate::keys::moves::GROUP,
    &crate::collections::sort::GROUP,
    &crate::keys::object::GROUP,
    &crate::keys::scan::GROUP,
    &crate::keys::exports::GROUP,
    &crate::keys::copies::GROUP,
    &crate::keys::expiry::GROUP,
    &crate::collections::element_expiry::HASHES,
    &crate::collections::element_expiry::LISTS,
    &crate::collections::element_expiry::SETS,
    &crate::collections::element_expiry::SORTED_SETS,
    &crate::collections::expiring_writes::GROUP,
    &crate::keys::retention::GROUP,
    &crate::keys::invalidation::GROUP,
    &crate::keys::leases::GROUP,
    &crate::keys::locks::GROUP,
    &crate::keys::hot_keys::GROUP,
    &crate::connection::transaction::GROUP,
    &crate::connection::block::GROUP,
    &crate::connection::pubsub::GROUP,
    &crate::connection::scripts::GROUP,
    &crate::connection::setup::GROUP,
    &crate::connection::clients::GROUP,
    &crate::connection::tracking::GROUP,
    &crate::connection::wait::GROUP,
    &crate::server::info::GROUP,
    &crate::server::config::GROUP,
    &crate::server::saving::GROUP,
    &crate::server::diagnosis::GROUP,
    &crate::server::introspection::GROUP,
    &crate::server::cluster::GROUP,
    &crate::server::sentinel::GROUP,
];

static TABLE: LazyLock<Table> = LazyLock::new(|| Table::new(GROUPS));

/// The table of every command.
pub fn table() -> &'static Table {
    &TABLE
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handler::Handler;
    use ringcache_base::KeyPositions;

    #[test]
    fn every_row_is_found_by_its_name_in_any_case_and_its_arity_covers_its_keys() {
        for spec in table().rows() {
            let mut args: Vec<String> = spec.name.split('|').map(str::to_uppercase).collect();
            if spec.name != "command" {
                args.resize(spec.arity.unsigned_abs() as usize, "x".into());
            }
            assert!(table().resolve(&args).is_ok_and(|found| std::ptr::eq(found, spec)), "{}", spec.name);
            assert!(spec.keys.indexes(&args).all(|index| index < args.len()), "{}", spec.name);
            assert!(!matches!(spec.handler, Handler::Keyed(..)) || spec.keys != KeyPositions::NONE, "{}", spec.name);
        }
    }
}
