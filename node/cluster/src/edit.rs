//! Changes to the map that a node or an operator asks for. The planner does whatever follows from them.

use serde::{Deserialize, Serialize};

use crate::{ClusterMap, Health, Incarnation, Level, Member, Order, Profile};

/// At most this many notices of one kind are listed within [`NOTICE_SPAN_MS`].
const MAX_NOTICES: usize = 3;
const NOTICE_SPAN_MS: u64 = 600_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    Join(Applicant),
    /// The member has begun to shut down.
    Stop(Incarnation),
    /// The member serves nothing any more.
    Leave(Incarnation),
    Order(Order),
    /// Something that a node has noticed, for the list of events.
    Notice {
        kind: String,
        message: String,
        unix_ms: u64,
    },
}

/// A process that asks to join. The first release ignores the level, and reads this as a plain profile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Applicant {
    #[serde(flatten)]
    pub(crate) profile: Profile,
    #[serde(default)]
    pub(crate) level: Level,
}

impl Edit {
    /// Makes the request with which a process of this release asks to join.
    pub fn join(profile: Profile) -> Self {
        Self::Join(Applicant { profile, level: Level::CURRENT })
    }

    /// Applies the edit to a draft. Applying it again changes nothing. The error is for a person to read.
    pub fn apply(self, map: &mut ClusterMap) -> Result<(), String> {
        match self {
            Self::Join(applicant) => return join(map, applicant),
            Self::Order(order) => return order.apply(map),
            Self::Notice { kind, message, unix_ms } => notice(map, &kind, message, unix_ms),
            Self::Stop(incarnation) => map.change_member(incarnation, "stopping", "is stopping", |member| {
                member.stopping = true;
            }),
            Self::Leave(incarnation) => map.change_member(incarnation, "stopped", "has stopped", |member| {
                member.health = Health::Ended;
            }),
        }
        Ok(())
    }
}

/// Lists a notice, unless it repeats a recent one or its kind has too many. Many nodes tend to notice the same thing,
/// and their notices must not push the cluster's other events off the list.
fn notice(map: &mut ClusterMap, kind: &str, message: String, unix_ms: u64) {
    let recent =
        || map.events.iter().filter(|event| event.kind == kind && event.unix_ms.abs_diff(unix_ms) < NOTICE_SPAN_MS);
    if recent().count() < MAX_NOTICES && recent().all(|event| event.message != message) {
        map.note(kind, message);
    }
}

fn join(map: &mut ClusterMap, Applicant { profile, level }: Applicant) -> Result<(), String> {
    if level < map.settings.level {
        let needed = map.settings.level;
        return Err(format!("the cluster is at feature level {needed}, and this node speaks only {level}: upgrade it"));
    }
    if map.incarnation_of(profile.nonce).is_some_and(|incarnation| map.member(incarnation).may_return()) {
        return Ok(());
    }
    let mut predecessor: Option<Member> = None;
    for old in map.members.values_mut() {
        let (same_id, same_name) = (old.profile.id == profile.id, old.profile.name == profile.name);
        if !same_id && !same_name {
            continue;
        }
        // If another process has locked the old one's directory or bound its port, the old one has ended.
        let displaced = same_id || old.profile.addresses.grpc() == profile.addresses.grpc();
        let ended = displaced && old.profile.nonce != profile.nonce;
        if old.is_up() && (!ended || same_id && old.profile.start >= profile.start) {
            let (name, address) = (&old.profile.name, old.profile.addresses.grpc());
            return Err(format!("the node {name} is already running at {address}; give this one another --name"));
        }
        if same_name && !old.retired && !old.removing {
            predecessor = Some(old.clone());
        }
        if ended {
            old.health = Health::Ended;
        }
        old.retire();
    }
    let verb = if predecessor.is_some() { "returned" } else { "joined" };
    map.note(verb, format!("{} {verb} at {}", profile.name, profile.addresses.grpc()));
    let unit_bytes = map.settings.weight_unit_bytes;
    let member = map.add_member(profile);
    // An operator's orders outlast a restart, unless the node's own flag has changed since.
    if let Some(old) = predecessor {
        member.draining = old.draining;
        if old.profile.weight_in(unit_bytes) == member.weight {
            member.weight = old.weight;
        }
    }
    Ok(())
}

impl ClusterMap {
    pub(crate) fn add_member(&mut self, profile: Profile) -> &mut Member {
        self.members.entry(Incarnation(self.version)).or_insert(Member {
            health: Health::Up,
            weight: profile.weight_in(self.settings.weight_unit_bytes),
            placed: true,
            stopping: false,
            draining: false,
            removing: false,
            demoted: false,
            retired: false,
            loss_grace_ms: self.settings.effective_loss_grace_ms(),
            gone_in: None,
            has_failed_disk: false,
            profile,
        })
    }

    /// Changes a member, and notes an event if that made a difference. The event's message is the member's name
    /// followed by `what_happened`.
    pub(crate) fn change_member(
        &mut self,
        incarnation: Incarnation,
        kind: &str,
        what_happened: &str,
        change: impl FnOnce(&mut Member),
    ) {
        let Some(member) = self.members.get_mut(&incarnation) else { return };
        let before = member.clone();
        change(member);
        if *member != before {
            self.note(kind, format!("{} {what_happened}", before.profile.name));
        }
    }
}
