//! The `learned` eviction policy. It evicts the entry of a sample that is expected to give the fewest hits for its
//! bytes and the time that it holds them.
//!
//! That is the *hit density* of LHD (Beckmann, Chen and Cidon, NSDI 2018). Two things differ. Evicted keys leave a
//! ghost with their history, so the model also learns from the hits that it missed, and a key that returns is known.
//! And an entry's worth assumes that it will be evicted at the best moment, rather than as entries have been so far.

mod history;
mod model;
mod scan_detector;

use std::ops::RangeInclusive;

use rand::RngExt;

use self::history::History;
use self::model::Model;
use self::scan_detector::ScanDetector;
use super::parts::{Ghosts, MARKS, Pool, TURNOVER, TurnoverClock};
use super::{Container, Id, Policy, Residents};

const MAX_GHOSTS_PER_ENTRY: usize = 8;
/// Ghosts take at most one part in this many of the bytes.
const GHOSTS_SHARE: usize = 32;
/// During a scan, only new keys younger than this are distrusted. So the scan churns a few entries, and if it repeats,
/// its first keys are still there to hit.
const DISTRUSTED_AGE: u32 = TURNOVER / 16;
/// Training samples this many entries, and as many ghosts, to learn how long keys have gone unused so far.
const TRAINING_SAMPLE: usize = 512;
/// The model is trained again after a sixteenth of all the uses so far, and at least this many.
const MIN_USES_BETWEEN_TRAININGS: u64 = 32;
/// Training waits no longer than two turnovers, with that number of uses clamped to this range.
const LONGEST_WAIT_USES: RangeInclusive<u64> = 1024..=8192;

#[derive(Default)]
pub(super) struct Learned {
    pool: Pool,
    ghosts: Ghosts<u32>,
    /// The last victim's hash and marks. It becomes a ghost at the next eviction, when its bucket has been prefetched.
    last_victim: Option<(u64, u32)>,
    time: TurnoverClock,
    model: Model,
    scan_detector: ScanDetector,
    uses: u64,
    /// The count of uses at the last training.
    trained_at: u64,
}

impl Learned {
    /// Learns from a use of a key that had these marks, and returns its new ones.
    #[inline]
    fn reuse(&mut self, residents: &impl Residents, marks: u32) -> u32 {
        let (history, age) = (History::of(marks), self.time.age(marks));
        self.model.count_reuse(history, age);
        if history.is_new() {
            self.scan_detector.count_first_reuse();
        }
        self.time.count_use(Some(age), residents.capacity());
        self.uses += 1;
        history.after(age, || self.pool.rng.random()).marks(self.time.now())
    }

    #[inline]
    fn take_ghost(&mut self, hash: u64) -> Option<u32> {
        self.last_victim.take_if(|(last, _)| *last == hash).map(|(_, marks)| marks).or_else(|| self.ghosts.take(hash))
    }

    /// Tells the model that a key with these marks will no longer be seen, and was not used again.
    fn stop_watching(&mut self, marks: u32) {
        self.model.count_end(History::of(marks), self.time.age(marks));
    }

    #[cold]
    fn train(&mut self, residents: &impl Residents) {
        let entries = self.pool.evenly_spaced(TRAINING_SAMPLE);
        entries.clone().for_each(|id| residents.prefetch(id));
        let weight = self.pool.len() as f32 / self.pool.len().clamp(1, TRAINING_SAMPLE) as f32;
        let (ghosts, ghost_weight) = self.ghosts.sample(TRAINING_SAMPLE);
        let waiting =
            entries.map(|id| (residents.link(id, MARKS), weight)).chain(ghosts.map(|marks| (marks, ghost_weight)));
        let waiting = waiting.map(|(marks, weight)| (History::of(marks), self.time.age(marks), weight));
        self.model.train(waiting, &self.time, residents.capacity().entries);
        self.trained_at = self.uses;
    }
}

impl<R: Residents> Policy<R> for Learned {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.pool
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        let ghost = if self.ghosts.capacity() == 0 { None } else { self.take_ghost(residents.hash(id)) };
        let marks = ghost.map(|marks| self.reuse(residents, marks)).unwrap_or_else(|| {
            self.time.count_use(None, residents.capacity());
            self.scan_detector.count_new(residents.capacity().entries);
            self.uses += 1;
            History::new(residents.bytes(id)).marks(self.time.now())
        });
        self.pool.add(residents, id, marks);
    }

    fn prefetch_for_insert(&self, hash: u64) {
        if self.ghosts.capacity() > 0 {
            self.ghosts.prefetch(hash);
        }
    }

    fn adopt(&mut self, residents: &mut R, id: Id) {
        self.pool.add(residents, id, History::WARM.marks(self.time.now()));
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        let marks = self.reuse(residents, residents.link(id, MARKS));
        residents.set_link(id, MARKS, marks);
    }

    fn remove(&mut self, residents: &mut R, id: Id) {
        self.stop_watching(residents.link(id, MARKS));
        self.pool.remove(residents, id);
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let capacity = residents.capacity();
        let longest_wait = (2 * capacity.entries as u64).clamp(*LONGEST_WAIT_USES.start(), *LONGEST_WAIT_USES.end());
        let wait = (self.uses / 16).clamp(MIN_USES_BETWEEN_TRAININGS, longest_wait);
        if !self.model.is_trained() || self.uses - self.trained_at >= wait {
            self.train(residents);
        }
        let trust = self.scan_detector.trust();
        let id = self.pool.take_nearly_worst(residents, |residents, id| {
            let marks = residents.link(id, MARKS);
            let (history, age) = (History::of(marks), self.time.age(marks));
            let trust = if history.is_new() && age < DISTRUSTED_AGE { trust } else { 1.0 };
            self.model.hit_rate(history, age) * trust / residents.bytes(id) as f32
        })?;
        let affordable = capacity.bytes / GHOSTS_SHARE / Ghosts::<u32>::BYTES_EACH;
        self.ghosts.set_capacity(affordable.min(MAX_GHOSTS_PER_ENTRY * capacity.entries));
        let victim = (residents.hash(id), residents.link(id, MARKS));
        self.ghosts.prefetch(victim.0);
        if let Some((hash, marks)) = self.last_victim.replace(victim)
            && let Some(oldest) = self.ghosts.add(hash, marks)
        {
            self.stop_watching(oldest);
        }
        Some(id)
    }

    fn heap_bytes(&self) -> usize {
        self.pool.heap_bytes() + self.ghosts.heap_bytes() + self.model.heap_bytes()
    }
}
