//! Finds machines that do not suit each other or the cluster's settings: their clocks, distances and memory.

use std::time::Duration;

use ringcache_proto::size;
use ringcache_proto::v1::{NodeStatus, StatusResponse};

use super::Finding;

const MAX_SKEW_MS: u64 = 500;
/// Raft allows a call an eighth of the failure timeout. A round trip above this share of it leaves too little for jitter.
const ROUND_TRIPS_IN_A_TIMEOUT: u64 = 12;
/// Weights are worth mending if less than this share of the memory can be used.
const MIN_USABLE_SHARE: f64 = 0.85;

pub(super) fn examine(status: &StatusResponse) -> impl Iterator<Item = Finding> {
    [examine_clocks(status), examine_distance(status), examine_weights(status)].into_iter().flatten()
}

fn examine_clocks(status: &StatusResponse) -> Option<Finding> {
    let up = || status.nodes.iter().filter(|node| node.state != "down");
    let (behind, ahead) =
        (up().min_by_key(|node| node.clock_offset_ms)?, up().max_by_key(|node| node.clock_offset_ms)?);
    let skew_ms = ahead.clock_offset_ms.abs_diff(behind.clock_offset_ms);
    (skew_ms > MAX_SKEW_MS).then(|| {
        Finding::problem(
            format!("The clock of {} is {:.1} s ahead of that of {}", ahead.name, skew_ms as f64 / 1000.0, behind.name),
            "Synchronise the machines' clocks. After a failover, keys expire early or late by that much.",
        )
    })
}

fn examine_distance(status: &StatusResponse) -> Option<Finding> {
    let timeout = humantime::parse_duration(status.settings.get("failure-timeout")?).ok()?;
    let NodeStatus { name, round_trip_ms, .. } = status.nodes.iter().max_by_key(|node| node.round_trip_ms)?;
    let needed = Duration::from_millis(round_trip_ms.saturating_mul(ROUND_TRIPS_IN_A_TIMEOUT));
    (needed > timeout).then(|| {
        Finding::problem(
            format!("A round trip between {name} and the leader takes {round_trip_ms} ms, which is too long for failure-timeout"),
            format!(
                "Run `cachectl config set failure-timeout {0}s`, and restart each node with `--failure-timeout {0}s`.",
                needed.mul_f64(1.5).as_secs_f64().ceil()
            ),
        )
    })
}

/// Every node evicts as soon as the one with the least memory for its weight is full.
fn examine_weights(status: &StatusResponse) -> Option<Finding> {
    let holders = status.nodes.iter().filter(|node| node.primary_slots + node.follower_slots > 0);
    let nodes: Vec<(&NodeStatus, f64)> =
        holders.filter_map(|node| Some((node, node.stats.as_ref()?.max_memory_bytes as f64))).collect();
    let per_weight = |&(node, bytes): &(&NodeStatus, f64)| bytes / node.weight;
    let smallest = nodes.iter().min_by(|one, other| per_weight(one).total_cmp(&per_weight(other)))?;
    let total_bytes: f64 = nodes.iter().map(|(_, bytes)| bytes).sum();
    let usable_bytes = per_weight(smallest) * nodes.iter().map(|(node, _)| node.weight).sum::<f64>();
    (usable_bytes < total_bytes * MIN_USABLE_SHARE).then(|| {
        let [usable, total] = [usable_bytes, total_bytes].map(|bytes| size::format(bytes as u64));
        let largest_bytes = nodes.iter().map(|&(_, bytes)| bytes).fold(1.0, f64::max);
        let weights: Vec<String> = nodes
            .iter()
            .map(|(node, bytes)| format!("{} {:.2}", node.name, (bytes / largest_bytes).max(0.01)))
            .collect();
        Finding::note(
            format!(
                "{} has the least memory for its weight, so the cluster is full at about {usable} of its {total}",
                smallest.0.name
            ),
            format!("Make the weights follow the memory, with `cachectl node weight`: {}.", weights.join(", ")),
        )
    })
}

#[cfg(test)]
mod tests {
    use ringcache_proto::v1::NodeStats;

    use super::*;

    /// Returns the findings for three like nodes, after a change to the last.
    fn findings(change: impl FnOnce(&mut NodeStatus)) -> Vec<String> {
        let stats = Some(NodeStats { max_memory_bytes: 128 << 20, ..NodeStats::default() });
        let node = |name: &str| NodeStatus {
            name: name.into(),
            weight: 1.0,
            primary_slots: 1,
            stats: stats.clone(),
            ..NodeStatus::default()
        };
        let settings = [("failure-timeout".into(), "1s".into())].into();
        let mut status =
            StatusResponse { nodes: ["a", "b", "c"].map(node).into(), settings, ..StatusResponse::default() };
        change(&mut status.nodes[2]);
        examine(&status).map(|finding| format!("{} {}", finding.what, finding.next_step)).collect()
    }

    #[test]
    fn like_machines_a_little_apart_are_fine() {
        assert!(findings(|node| (node.clock_offset_ms, node.round_trip_ms) = (-400, 70)).is_empty());
    }

    #[test]
    fn skew_and_distance_are_named_with_their_cure() {
        assert!(findings(|node| node.clock_offset_ms = -20_000)[0].contains("20.0 s ahead of that of c"));
        assert!(findings(|node| node.round_trip_ms = 150)[0].contains("config set failure-timeout 3s"));
    }

    #[test]
    fn a_small_node_wastes_memory_unless_its_weight_is_small_too() {
        let small = |weight| {
            move |node: &mut NodeStatus| {
                node.stats.as_mut().unwrap().max_memory_bytes = 16 << 20;
                node.weight = weight;
            }
        };
        assert!(findings(small(1.0))[0].ends_with("a 1.00, b 1.00, c 0.12."));
        assert!(findings(small(0.12)).is_empty());
    }
}
