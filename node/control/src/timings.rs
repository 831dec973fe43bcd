//! Measures, from their heartbeats, how far the other nodes' wall clocks are from this one's, and how far away they are.

use std::collections::{BTreeMap, VecDeque};

use ringcache_cluster::{ClusterMap, Incarnation};
use serde::{Deserialize, Serialize};

/// The figures cover this many heartbeats, which is about two failure timeouts.
const WINDOW: usize = 16;

/// What a heartbeat says about time. This is a peer format.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub(crate) sent_at_unix_ms: u64,
    /// The sender's last heartbeat to this node took this long to be answered.
    pub(crate) round_trip_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// The node's wall clock is this far ahead of this one's.
    pub clock_offset_ms: i64,
    pub round_trip_ms: u64,
}

#[derive(Default)]
pub(crate) struct Timings(BTreeMap<Incarnation, VecDeque<(Stamp, u64)>>);

impl Timings {
    pub(crate) fn record(&mut self, member: Incarnation, stamp: Stamp, map: &ClusterMap, now_unix_ms: u64) {
        let samples = self.0.entry(member).or_default();
        samples.truncate(WINDOW - 1);
        samples.push_front((stamp, now_unix_ms));
        if self.0.len() > map.members.len() {
            self.0.retain(|member, _| map.members.contains_key(member));
        }
    }

    /// A heartbeat that was held up makes its sender seem behind and far away, so the quickest ones count.
    pub(crate) fn all(&self) -> impl Iterator<Item = (Incarnation, Timing)> {
        self.0.iter().filter_map(|(&member, samples)| {
            let round_trip_ms = samples.iter().map(|(stamp, _)| stamp.round_trip_ms).min()?;
            let leads =
                samples.iter().map(|&(stamp, arrived_at)| stamp.sent_at_unix_ms.wrapping_sub(arrived_at) as i64);
            Some((
                member,
                Timing { clock_offset_ms: leads.max()?.saturating_add_unsigned(round_trip_ms / 2), round_trip_ms },
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use ringcache_cluster::{Profile, Settings};

    use super::*;

    #[test]
    fn delayed_heartbeats_are_not_taken_for_skew_and_old_ones_are_forgotten() {
        let (map, mut timings) =
            (ClusterMap::founded(Profile::default(), Settings::default(), 0, 1), Timings::default());
        let mut hear = |offset_ms: i64| {
            for delay_ms in [30, 900, 30, 250].into_iter().cycle().take(WINDOW) {
                let stamp = Stamp { sent_at_unix_ms: (1_000_000 + offset_ms) as u64, round_trip_ms: delay_ms + 30 };
                timings.record(Incarnation(1), stamp, &map, 1_000_000 + delay_ms);
            }
            timings.all().next().unwrap().1
        };
        assert_eq!(hear(20_000), Timing { clock_offset_ms: 20_000, round_trip_ms: 60 });
        assert_eq!(hear(-500).clock_offset_ms, -500);
    }
}
