//! The *probes* that watch a shard's traffic: the tuner of `auto`, a comparison of two policies, and a recording.

use super::group::{ShadowGroup, Standings};
use super::tuner::Tuner;
use super::{Event, sample_mask};
use crate::policy::Capacity;
use crate::{Eviction, Stats};

/// A comparison or a recording ends when nobody has asked about it for this long.
const IDLE_TIMEOUT_MS: u64 = 10_000;
/// A recording holds at most this many requests between two calls that collect them.
const MAX_RECORDED: usize = 1 << 16;
/// A recording aims to take one part in this many of the cache's bytes.
const RECORDING_SHARE: usize = 16;

/// A read or a write of a sampled key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordedRequest {
    pub hash: u64,
    pub time_ms: u64,
    /// The entry's size, which is zero for a miss.
    pub bytes: u32,
    pub is_write: bool,
}

/// A probe that a client has asked for, under an id of the client's choice.
struct Requested<T> {
    id: u64,
    until_ms: u64,
    state: T,
}

struct Recording {
    mask: u64,
    requests: Vec<RecordedRequest>,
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

    /// Returns the policy that `auto` has chosen, if it is on.
    pub(crate) fn choice(&self) -> Option<Eviction> {
        self.tuner.as_ref().map(Tuner::choice)
    }

    pub(crate) fn set_tuning(&mut self, is_on: bool, stats: Stats) {
        self.tuner = is_on.then(|| self.tuner.take().unwrap_or_else(|| Tuner::new(stats)));
        self.refresh(stats);
    }

    /// Ends idle probes and resizes the rest. `capacity` is `None` if the shard has nothing to evict, as when it leads
    /// no slot, and the shadows are then emptied too.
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
        if let Some(tuner) = &mut self.tuner {
            tuner.observe(hash, event, now_ms, stats);
        }
        if let Some(Requested { state: group, .. }) = &mut self.comparison {
            let was_full = group.is_full();
            group.observe(hash, event, now_ms);
            if group.is_full() && !was_full {
                // The misses of a cold start say nothing about either policy.
                group.decay_scores(0.0, stats);
            }
        }
        if let Some(Requested { state: recording, .. }) = &mut self.recording
            && hash & recording.mask == 0
        {
            let (bytes, is_write) = match event {
                Event::Hit(entry) => (entry.bytes, false),
                Event::Miss => (0, false),
                Event::Write { entry, .. } => (entry.bytes, true),
                Event::Delete => return,
            };
            if recording.requests.len() < recording.requests.capacity() {
                recording.requests.push(RecordedRequest { hash, time_ms: now_ms, bytes: bytes as u32, is_write });
            } else {
                recording.dropped += 1;
            }
        }
    }

    pub(crate) fn standings(&self, stats: Stats) -> Option<Standings> {
        self.tuner.as_ref().map(|tuner| tuner.standings(stats))
    }

    /// Starts a comparison or keeps it going. Returns `None` if another is running.
    pub(crate) fn compare(&mut self, id: u64, policies: [Eviction; 2], now_ms: u64, stats: Stats) -> Option<Standings> {
        let start = || ShadowGroup::new(policies.into_iter().map(|policy| (policy, 1.0)), stats);
        let standings = Requested::renew(&mut self.comparison, id, now_ms, start)?.standings(0, stats);
        self.refresh(stats);
        Some(standings)
    }

    /// Starts a recording of one key in `1 << shift`, or keeps it going. Returns its requests since the last call and
    /// how many it had no room for, or `None` if another is running.
    pub(crate) fn record(
        &mut self,
        id: u64,
        shift: u32,
        now_ms: u64,
        stats: Stats,
    ) -> Option<(Vec<RecordedRequest>, u64)> {
        let room = (self.capacity.bytes / RECORDING_SHARE / size_of::<RecordedRequest>())
            .clamp(MAX_RECORDED / 8, MAX_RECORDED);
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

    /// Resizes the shadows, and works out again which keys are wanted and how much memory the probes take.
    fn refresh(&mut self, stats: Stats) {
        let capacity = self.capacity;
        let recording = self.recording.as_ref().map(|requested| &requested.state);
        let mut mask = recording.map_or(u64::MAX, |recording| recording.mask);
        let mut bytes = recording.map_or(0, |recording| recording.requests.capacity() * size_of::<RecordedRequest>());
        // Shadows see no keys until the shard has an entry from which to estimate their size.
        for group in self.groups().filter(|_| capacity != Capacity::default()) {
            group.resize(capacity, stats);
            mask &= group.mask();
            bytes += group.heap_bytes();
        }
        self.mask = mask;
        self.heap_bytes = bytes;
    }
}

impl<T> Requested<T> {
    /// Starts the probe if none is running, and extends its time. Returns `None` if the running one has another id.
    fn renew(requested: &mut Option<Self>, id: u64, now_ms: u64, start: impl FnOnce() -> T) -> Option<&mut T> {
        let requested = requested.get_or_insert_with(|| Self { id, until_ms: 0, state: start() });
        if requested.id != id {
            return None;
        }
        requested.until_ms = now_ms + IDLE_TIMEOUT_MS;
        Some(&mut requested.state)
    }
}
