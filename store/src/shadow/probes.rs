//! Everything that watches a shard's traffic: `auto`, a comparison that someone asked for, and a recording.

use super::group::{ShadowGroup, Standings};
use super::tuner::Tuner;
use super::{Event, sample_mask};
use crate::policy::Capacity;
use crate::{Eviction, Stats};

/// A comparison or a recording ends when nobody has asked about it for this long.
const IDLE_TIMEOUT_MS: u64 = 10_000;
/// A recording holds at most this many requests between two collections, and one part in this many of the bytes.
const MAX_RECORDED: usize = 1 << 16;
const RECORDING_SHARE: usize = 16;

/// A read or a write of a sampled key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recorded {
    pub hash: u64,
    pub time_ms: u64,
    /// Zero for a miss.
    pub bytes: u32,
    pub is_write: bool,
}

/// Something that was asked for, under an id of the asker's choice.
struct Requested<T> {
    id: u64,
    until_ms: u64,
    state: T,
}

struct Recording {
    mask: u64,
    requests: Vec<Recorded>,
    dropped: u64,
}

pub(crate) struct Probes {
    tuner: Option<Tuner>,
    comparison: Option<Requested<ShadowGroup>>,
    recording: Option<Requested<Recording>>,
    /// No probe wants a key whose hash has any of these bits.
    mask: u64,
    capacity: Capacity,
    heap_bytes: usize,
}

impl Probes {
    pub(crate) fn new() -> Self {
        Self {
            tuner: None,
            comparison: None,
            recording: None,
            mask: u64::MAX,
            capacity: Capacity::default(),
            heap_bytes: 0,
        }
    }

    #[inline]
    pub(crate) fn wants(&self, hash: u64) -> bool {
        hash & self.mask == 0
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// The policy that `auto` would have, if it is on.
    pub(crate) fn choice(&self) -> Option<Eviction> {
        self.tuner.as_ref().map(Tuner::choice)
    }

    pub(crate) fn set_tuning(&mut self, is_on: bool, stats: Stats) {
        self.tuner = is_on.then(|| self.tuner.take().unwrap_or_else(|| Tuner::new(stats)));
        self.refresh(stats);
    }

    /// `None` if the shard leads nothing, so that the shadows should be empty too.
    pub(crate) fn upkeep(&mut self, capacity: Option<Capacity>, now_ms: u64, stats: Stats) {
        self.comparison.take_if(|comparison| comparison.until_ms <= now_ms);
        self.recording.take_if(|recording| recording.until_ms <= now_ms);
        if capacity.is_none() && self.capacity != Capacity::default() {
            self.groups().for_each(|group| group.restart(stats));
        }
        self.capacity = capacity.unwrap_or_default();
        self.refresh(stats);
    }

    #[cold]
    pub(crate) fn observe(&mut self, hash: u64, event: Event, now_ms: u64, stats: Stats) {
        self.tuner.iter_mut().for_each(|tuner| tuner.observe(hash, event, now_ms, stats));
        if let Some(Requested { state: group, .. }) = &mut self.comparison {
            let was_full = group.is_full();
            group.observe(hash, event, now_ms);
            if group.is_full() && !was_full {
                // The misses of a cold start say nothing about either policy.
                group.decay_scores(0.0, stats);
            }
        }
        if let Some(Requested { state: recording, .. }) = self.recording.as_mut().filter(|it| hash & it.state.mask == 0)
        {
            let (bytes, is_write) = match event {
                Event::Hit(entry) => (entry.bytes, false),
                Event::Miss => (0, false),
                Event::Write { entry, .. } => (entry.bytes, true),
                Event::Delete => return,
            };
            if recording.requests.len() < recording.requests.capacity() {
                recording.requests.push(Recorded { hash, time_ms: now_ms, bytes: bytes as u32, is_write });
            } else {
                recording.dropped += 1;
            }
        }
    }

    pub(crate) fn standings(&self, stats: Stats) -> Option<Standings> {
        self.tuner.as_ref().map(|tuner| tuner.standings(stats))
    }

    /// Starts a comparison or keeps it going. `None` if another is running.
    pub(crate) fn compare(&mut self, id: u64, policies: [Eviction; 2], now_ms: u64, stats: Stats) -> Option<Standings> {
        let start = || ShadowGroup::new(policies.into_iter().map(|policy| (policy, 1.0)), stats);
        let standings = Requested::renew(&mut self.comparison, id, now_ms, start)?.standings(0, stats);
        self.refresh(stats);
        Some(standings)
    }

    /// Starts a recording of one key in `1 << shift`, or takes its requests and the count of those that it had no room
    /// for. `None` if another is running.
    pub(crate) fn record(&mut self, id: u64, shift: u32, now_ms: u64, stats: Stats) -> Option<(Vec<Recorded>, u64)> {
        let room =
            (self.capacity.bytes / RECORDING_SHARE / size_of::<Recorded>()).clamp(MAX_RECORDED / 8, MAX_RECORDED);
        let start = || Recording { mask: sample_mask(shift.min(32)), requests: Vec::with_capacity(room), dropped: 0 };
        let recording = Requested::renew(&mut self.recording, id, now_ms, start)?;
        let taken = (recording.requests.drain(..).collect(), std::mem::take(&mut recording.dropped));
        self.refresh(stats);
        Some(taken)
    }

    /// Ends the comparison or the recording that has this id.
    pub(crate) fn end(&mut self, id: u64, stats: Stats) {
        self.comparison.take_if(|comparison| comparison.id == id);
        self.recording.take_if(|recording| recording.id == id);
        self.refresh(stats);
    }

    fn groups(&mut self) -> impl Iterator<Item = &mut ShadowGroup> {
        let comparison = self.comparison.as_mut().map(|comparison| &mut comparison.state);
        self.tuner.as_mut().map(|tuner| &mut tuner.group).into_iter().chain(comparison)
    }

    fn refresh(&mut self, stats: Stats) {
        let (capacity, recording) = (self.capacity, self.recording.as_ref().map(|requested| &requested.state));
        let mut mask = recording.map_or(u64::MAX, |recording| recording.mask);
        let mut bytes = recording.map_or(0, |recording| recording.requests.capacity() * size_of::<Recorded>());
        // Shadows wait until there is an entry to judge their size by.
        for group in self.groups().filter(|_| capacity != Capacity::default()) {
            group.resize(capacity, stats);
            (mask, bytes) = (mask & group.mask(), bytes + group.heap_bytes());
        }
        (self.mask, self.heap_bytes) = (mask, bytes);
    }
}

impl<T> Requested<T> {
    fn renew(requested: &mut Option<Self>, id: u64, now_ms: u64, start: impl FnOnce() -> T) -> Option<&mut T> {
        let requested =
            Some(requested.get_or_insert_with(|| Self { id, until_ms: 0, state: start() })).filter(|it| it.id == id)?;
        requested.until_ms = now_ms + IDLE_TIMEOUT_MS;
        Some(&mut requested.state)
    }
}
