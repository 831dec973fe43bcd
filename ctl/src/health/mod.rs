//! What is the matter with a cluster, and what to do about it.

pub(crate) mod copies;
mod databases;
mod machines;

use ringcache_proto::v1::{NodeStatus, StatusResponse};
use serde::Serialize;

use crate::output::count;

#[derive(Serialize)]
pub(crate) struct Finding {
    /// False for what is only worth knowing.
    pub(crate) is_problem: bool,
    pub(crate) what: String,
    pub(crate) next_step: String,
}

impl Finding {
    pub(crate) fn problem(what: impl Into<String>, next_step: impl Into<String>) -> Self {
        Self { is_problem: true, what: what.into(), next_step: next_step.into() }
    }

    pub(crate) fn note(what: impl Into<String>, next_step: impl Into<String>) -> Self {
        Self { is_problem: false, ..Self::problem(what, next_step) }
    }
}

/// The gravest comes first.
pub(crate) fn examine(status: &StatusResponse) -> Vec<Finding> {
    if status.nodes.is_empty() {
        let what = format!("{} has not joined a cluster", status.answered_by);
        return vec![Finding::problem(what, "Start all of its --seeds. Its log says what it is waiting for.")];
    }
    let mut findings: Vec<Finding> = Vec::new();
    if status.leader.is_empty() {
        findings.push(Finding::problem(
            format!("{} has no Raft leader in reach", status.answered_by),
            "Start a majority of the voters, and let them reach each other's peer ports. If their data directories \
             are lost, run `cachectl recover`.",
        ));
    }
    findings.extend(examine_slots(status));
    findings.extend(status.nodes.iter().filter_map(examine_node));
    findings.extend(machines::examine(status));
    findings.extend(databases::examine(status));
    let setting = |name: &str| status.settings.get(name).map(String::as_str);
    if status.nodes.len() < 3 {
        findings.push(Finding::note("With fewer than three nodes, the loss of one can stop the cluster", "Add nodes."));
    } else if setting("replicas") == Some("0") {
        findings.push(Finding::note("Slots have no followers", "`cachectl config set replicas 1` gives them one."));
    }
    findings.sort_by_key(|finding| !finding.is_problem);
    findings
}

fn examine_slots(status: &StatusResponse) -> Option<Finding> {
    let slots = |slots: u32, fact: &str| format!("{} slots {fact}", count(slots.into()));
    Some(match status {
        StatusResponse { unavailable_slots: 1.., .. } => Finding::problem(
            slots(status.unavailable_slots, "have no primary that is up"),
            "Start the nodes that are down. Otherwise, slots with no other copy restart empty after loss-grace.",
        ),
        StatusResponse { underreplicated_slots: 1.., .. } => Finding::problem(
            slots(status.underreplicated_slots, "are short of a copy"),
            "Copies are rebuilt after heal-delay, or at once after `cachectl rebalance`. If they are not, start or add \
             a node, and see `cachectl events` for followers that lag.",
        ),
        StatusResponse { unsettled_slots: 1.., .. } => {
            Finding::note(slots(status.unsettled_slots, "are being moved"), "Wait: `cachectl top` shows the progress.")
        }
        _ => return None,
    })
}

fn examine_node(node: &NodeStatus) -> Option<Finding> {
    let NodeStatus { name, address, .. } = node;
    Some(match (node.state.as_str(), &node.stats) {
        ("down", _) if node.has_left => Finding::note(
            format!("{name} has been stopped"),
            format!("Start it again, or leave it to drop off the list. `cachectl node remove {name}` does that now."),
        ),
        ("down", _) => Finding::problem(
            format!("{name} is down"),
            format!(
                "Start it again, or see its log and network. If it is gone for good, run `cachectl node remove {name}`."
            ),
        ),
        (_, None) => Finding::problem(
            format!("{name} does not answer"),
            format!(
                "Run this again in a moment. If it is still listed as up, see the load and the network at {address}."
            ),
        ),
        (_, Some(stats)) if !stats.disk_failure.is_empty() => Finding::problem(
            format!("{name} {}", stats.disk_failure),
            "Free some space, or mend the disk. The node tries again by itself.",
        ),
        ("draining", _) => {
            Finding::note(format!("{name} is drained"), format!("`cachectl node drain {name} --cancel` undoes that."))
        }
        ("demoted", _) => Finding::note(format!("{name} leads no slots"), "`cachectl rebalance` gives them back."),
        _ => return None,
    })
}
