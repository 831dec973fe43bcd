//! Finds the databases that should be whole, and the nodes that have no room for those that do not evict.

use ringcache_proto::size;
use ringcache_proto::v1::{DatabaseStatus, NodeStatus, StatusResponse};

use super::Finding;
use crate::output::count;

/// A node is worth a note from this many hundredths of its `no-evict-quota`, and refuses most writes from the second.
const NEARLY_FULL_PERCENT: u64 = 90;
const FULL_PERCENT: u64 = 99;

pub(super) fn examine(status: &StatusResponse) -> impl Iterator<Item = Finding> {
    let has_protected_keys = status.databases.iter().any(|database| !database.evicts && database.keys > 0);
    let quotas = status.nodes.iter().filter(move |_| has_protected_keys).filter_map(examine_quota);
    let zones = status.databases.iter().filter_map(|database| examine_zone(database, &status.nodes));
    quotas.chain(zones).chain(status.databases.iter().filter_map(examine_placement))
}

fn examine_quota(node: &NodeStatus) -> Option<Finding> {
    let stats = node.stats.as_ref()?;
    let percent = (stats.unevictable_bytes * 100).checked_div(stats.no_evict_quota_bytes)?;
    let [used, quota] = [stats.unevictable_bytes, stats.no_evict_quota_bytes].map(size::format);
    let what =
        format!("{} has {used} of keys that cannot be evicted, and past {quota} their writes get OOM", node.name);
    let next_step =
        "See which databases have grown with `cachectl db list`. Delete keys, raise no-evict-quota, or add memory.";
    let finding = Finding { is_problem: percent >= FULL_PERCENT, what, next_step: next_step.into() };
    (percent >= NEARLY_FULL_PERCENT).then_some(finding)
}

fn examine_zone(database: &DatabaseStatus, nodes: &[NodeStatus]) -> Option<Finding> {
    let DatabaseStatus { index, zone, primary, .. } = database;
    let is_elsewhere = !zone.is_empty() && nodes.iter().any(|node| node.name == *primary && node.zone != *zone);
    is_elsewhere.then(|| {
        Finding::note(
            format!("Database {index} is led by {primary}, outside its zone {zone}"),
            "It returns by itself once a node of that zone has a copy. Start one if there is none.",
        )
    })
}

fn examine_placement(database: &DatabaseStatus) -> Option<Finding> {
    let DatabaseStatus { index, cross_slot_errors, split_transactions, .. } = *database;
    (!database.whole && cross_slot_errors + split_transactions > 0).then(|| {
        Finding::note(
            format!(
                "An application wants a whole database: in database {index}, {} commands got CROSSSLOT, and {} transactions \
                 were split by slot",
                count(cross_slot_errors),
                count(split_transactions)
            ),
            format!(
                "Give it one from 16 to 255, as in redis://HOST:6379/20. If it cannot change its number, empty the database \
                 and run `cachectl db set {index} --placement whole`."
            ),
        )
    })
}
