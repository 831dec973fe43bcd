//! When the cluster's feature level rises.

use crate::{ClusterMap, Detector, Level};

/// Raises the cluster's level to the lowest that its nodes announce.
///
/// A node that is down holds the level back until it returns or is removed, since it may return with any release. So
/// does a process that has been replaced, for as long as it may still be running with slots.
pub(crate) fn raise_level(map: &mut ClusterMap, detector: &Detector) {
    let announced = map.members.iter().map(|(&incarnation, member)| match detector.report(incarnation) {
        Some(report) if member.is_up() => report.level,
        _ => Level::FIRST,
    });
    if let Some(level) = announced.min().filter(|&level| level > map.settings.level) {
        map.settings.level = level;
        map.note("upgraded", format!("every node has been upgraded, so the cluster is now at feature level {level}"));
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;
    use crate::{Applicant, Edit, Health, Incarnation, Profile, Report, Settings};

    fn profile(id: u64) -> Profile {
        let mut profile = Profile { id, nonce: id, name: format!("n{id}"), weight: 1.0, ..Profile::default() };
        profile.addresses.host = profile.name.clone();
        profile
    }

    /// Makes a cluster of three nodes, as the first release would have left it.
    fn released_cluster() -> ClusterMap {
        let mut map = ClusterMap::founded(profile(1), Settings::default(), 0, 16);
        map.settings.level = Level::FIRST;
        for id in [2, 3] {
            map = map.draft();
            Edit::join(profile(id)).apply(&mut map).unwrap();
        }
        map
    }

    fn level_after(map: &mut ClusterMap, announced: &[u32]) -> u32 {
        let mut detector = Detector::default();
        for (member, &level) in (1..).map(Incarnation).zip(announced) {
            detector.hear(Report { level: Level(level), ..Report::new(member, 3) }, map, 0);
        }
        raise_level(map, &detector);
        map.settings.level.0
    }

    #[test]
    fn the_level_is_the_lowest_that_all_announce_and_never_falls() {
        let map = &mut released_cluster();
        assert_eq!(level_after(map, &[2, 2, 1]), 1);
        assert_eq!(level_after(map, &[2, 2]), 1, "the third has not been heard");
        assert_eq!(level_after(map, &[2, 3, 3]), 2);
        assert_eq!(level_after(map, &[2, 2]), 2);
        assert_eq!(map.events.iter().filter(|event| event.kind == "upgraded").count(), 1);
    }

    #[test]
    fn a_node_that_is_down_holds_the_level_whatever_it_announced() {
        let map = &mut released_cluster();
        map.members.get_mut(&Incarnation(3)).unwrap().health = Health::Down;
        assert_eq!(level_after(map, &[2, 2, 2]), 1);
        map.members.remove(&Incarnation(3));
        assert_eq!(level_after(map, &[2, 2]), 2);
    }

    #[test]
    fn the_first_release_joins_only_at_its_own_level() {
        let request = serde_json::json!({ "Join": profile(4) });
        let join = |map: &ClusterMap| Edit::deserialize(&request).unwrap().apply(&mut map.draft());
        let map = &mut released_cluster();
        assert_eq!(join(map), Ok(()));
        level_after(map, &[2, 2, 2]);
        assert!(join(map).unwrap_err().contains("at feature level 2"));
    }

    #[test]
    fn the_first_release_can_read_a_request_to_join() {
        let request = serde_json::to_value(Applicant { profile: profile(u64::MAX), level: Level::CURRENT }).unwrap();
        assert_eq!(Profile::deserialize(&request).unwrap(), profile(u64::MAX));
    }

    #[test]
    fn the_level_is_stored_among_the_settings_only_once_it_has_risen_and_cannot_be_set() {
        let mut settings = released_cluster().settings;
        assert!(!serde_json::to_string(&settings).unwrap().contains("level"));
        assert!(settings.set("feature-level", "2").is_err());
        settings.level = Level(2);
        assert_eq!(serde_json::from_str::<Settings>(&serde_json::to_string(&settings).unwrap()).unwrap(), settings);
    }
}
