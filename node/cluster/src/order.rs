//! An operator's orders. Each only marks members or changes a setting, and the planner does the rest.

use serde::{Deserialize, Serialize};

use crate::{Assignment, ClusterMap, DatabaseChange, Health, Incarnation, Member, checked_weight};

/// An order from an operator. A node is given by its name or its gRPC address.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    Drain { node: String, cancel: bool },
    Remove { node: String },
    SetWeight { node: String, weight: f64 },
    Failover { node: String },
    Rebalance,
    Configure { name: String, value: String },
    ChangeDatabase(DatabaseChange),
}

impl Order {
    pub fn apply(self, map: &mut ClusterMap) -> Result<(), String> {
        match self {
            Self::Drain { node, cancel: false } => {
                let node = find(map, &node)?;
                check_another_can_take_slots(map, node)?;
                map.change_member(node, "draining", "is being drained", |member| member.draining = true);
            }
            Self::Drain { node, cancel: true } => {
                map.change_member(find(map, &node)?, "undrained", "gets its share again", |member| {
                    member.draining = false;
                    member.removing = false;
                });
            }
            Self::Remove { node } => {
                let node = find(map, &node)?;
                check_another_can_take_slots(map, node)?;
                map.change_member(node, "removing", "is being removed", |member| {
                    member.draining = true;
                    member.removing = true;
                    // With no grace period to wait out, only the operator can say that a silent node serves nothing.
                    if !member.is_up() && member.loss_grace_ms.is_none() {
                        member.health = Health::Ended;
                    }
                });
            }
            Self::SetWeight { node, weight } => {
                let node = find(map, &node)?;
                let weight = checked_weight(weight)?;
                map.change_member(node, "weight", &format!("has the weight {weight}"), |member| member.weight = weight);
            }
            Self::Failover { node } => demote(map, find(map, &node)?)?,
            Self::Rebalance => rebalance(map),
            Self::Configure { name, value } => configure(map, &name, &value)?,
            Self::ChangeDatabase(change) => change.apply(map)?,
        }
        Ok(())
    }
}

fn find(map: &ClusterMap, node: &str) -> Result<Incarnation, String> {
    let by = |field: fn(&Member) -> String| map.nodes().find(|(_, member)| field(member) == node);
    let found = by(|member| member.profile.name.clone()).or_else(|| by(|member| member.profile.addresses.grpc()));
    found.map(|(incarnation, _)| incarnation).ok_or_else(|| {
        let names: Vec<&str> = map.nodes().take(20).map(|(_, member)| &*member.profile.name).collect();
        format!("no node is called {:?}; there are {}", shortened(node), names.join(", "))
    })
}

fn check_another_can_take_slots(map: &ClusterMap, node: Incarnation) -> Result<(), String> {
    if map.nodes().any(|(other, member)| other != node && member.is_staying() && !member.draining) {
        return Ok(());
    }
    Err(format!("no other node could take the slots of {}", map.member(node).profile.name))
}

fn demote(map: &mut ClusterMap, node: Incarnation) -> Result<(), String> {
    let lacks_successor = |slot: &Assignment| slot.in_sync_followers().all(|follower| map.member(follower).demoted);
    if map.slots.iter().any(|(_, slot)| slot.primary == node && lacks_successor(slot)) {
        let name = &map.member(node).profile.name;
        return Err(format!(
            "some slots of {name} have no in-sync follower that could take over; drain it, or rebalance first"
        ));
    }
    map.change_member(node, "demoted", "hands its slots to their followers", |member| member.demoted = true);
    Ok(())
}

fn rebalance(map: &mut ClusterMap) {
    for node in map.nodes().map(|(node, _)| node).collect::<Vec<Incarnation>>() {
        map.change_member(node, "restored", "leads its slots again", |member| member.demoted = false);
        map.change_member(node, "healing", "is not waited for, so its copies are rebuilt", |member| {
            member.placed &= member.is_up()
        });
    }
}

fn configure(map: &mut ClusterMap, name: &str, value: &str) -> Result<(), String> {
    let before = map.settings.clone();
    let shown = format!("{} to {:?}", shortened(name), shortened(value));
    map.settings
        .set(name, value)
        .and_then(|()| map.settings.check())
        .map_err(|why| format!("cannot set {shown}: {why}"))?;
    // A longer grace period applies at once. A shorter one applies to each node once the node has reported seeing it.
    let grace = map.settings.effective_loss_grace_ms();
    for member in map.members.values_mut().filter(|member| member.may_return()) {
        member.loss_grace_ms = member.loss_grace_ms.zip(grace).map(|(old, new)| old.max(new));
    }
    if map.settings != before {
        map.note("configured", format!("set {shown}"));
    }
    Ok(())
}

fn shortened(text: &str) -> String {
    text.trim().chars().take(64).filter(|c| !c.is_control()).collect()
}
