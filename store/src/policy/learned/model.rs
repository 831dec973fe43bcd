//! Estimates how likely a key of each class is to be used at each age, and from that what the key is worth.
//!
//! The *hazard* of an age is the share of the keys that reach it which are then used. It is estimated as in a life
//! table, so keys that are no longer watched, or are still unused, count for as long as they were seen. A class with
//! few observations leans on the *shared hazard*: what all classes do at the same multiple of their usual gap.

use super::history::{CLASSES, History};
use crate::policy::parts::{TURNOVER, TurnoverClock};

/// Ages are in buckets: one for each of the first eight ticks, then four to each doubling, up to 128 turnovers.
const AGES: usize = 52;
const BUCKETS_PER_DOUBLING: usize = 4;

/// Observations fade by a factor of e in this many turnovers, or in `FADE_USES` uses if that is longer.
const FADE_TURNOVERS: f32 = 16.0;
const FADE_USES: f32 = 4096.0;
/// How many observations the shared hazard counts for in a class's hazard.
const SHARED_WEIGHT: f32 = 8.0;
/// How many observations the first guess counts for in the shared hazard.
const GUESS_WEIGHT: f32 = 2.0;
/// This floor keeps a key that was used again worth more than a key of a scan, however long it goes unused.
const MIN_HAZARD_OF_REUSED: f32 = 0.002;
/// Earlier new keys predict later ones poorly: the popular keys arrive first, and scans come and go. So the worth of a
/// new key is multiplied by this.
const NEW_KEY_WORTH: f32 = 0.5;
/// For the same reason, observations of new keys fade this many times as fast as the others.
const NEW_KEY_FADING: i32 = 8;

type Row = [f32; AGES];

#[derive(Default)]
pub(super) struct Model {
    /// How many keys were used again, by class and age. Each of these tables is empty until it is needed.
    reuses: Vec<Row>,
    /// How many keys stopped being watched, by class and age.
    ends: Vec<Row>,
    /// The hits per tick of a key of each class and age, if it is kept for as long as makes that rate highest.
    hit_rates: Vec<Row>,
    trained_at: u32,
}

/// How many keys were used at some age, and how many reached that age and so could have been.
#[derive(Clone, Copy, Default)]
struct Tally {
    reuses: f32,
    exposed: f32,
}

impl Tally {
    fn hazard(self, guess: f32, weight: f32) -> f32 {
        (self.reuses + guess * weight) / (self.exposed + weight)
    }
}

impl Model {
    pub(super) fn heap_bytes(&self) -> usize {
        (self.reuses.len() + self.ends.len() + self.hit_rates.len()) * size_of::<Row>()
    }

    pub(super) fn is_trained(&self) -> bool {
        !self.hit_rates.is_empty()
    }

    #[inline]
    pub(super) fn count_reuse(&mut self, history: History, age: u32) {
        rows(&mut self.reuses)[history.class()][bucket(age)] += 1.0;
    }

    /// Counts a key that is no longer watched, and was not used up to this age.
    #[inline]
    pub(super) fn count_end(&mut self, history: History, age: u32) {
        rows(&mut self.ends)[history.class()][bucket(age)] += 1.0;
    }

    /// Returns the hits per tick that a key is expected to give. The model must have been trained.
    #[inline]
    pub(super) fn hit_rate(&self, history: History, age: u32) -> f32 {
        let rate = self.hit_rates[history.class()][bucket(age)];
        if age < start(AGES) { rate } else { rate * start(AGES) as f32 / age as f32 }
    }

    /// Recomputes the hit rates, and fades the observations. `waiting` is a sample of the keys that are being watched,
    /// each as a history, an age, and how many keys it stands for.
    pub(super) fn train(
        &mut self,
        waiting: impl Iterator<Item = (History, u32, f32)>,
        time: &TurnoverClock,
        entries: usize,
    ) {
        // The table first holds the keys that are waiting, then those that were exposed, and finally the rates.
        let (reuses, ends, table) = (rows(&mut self.reuses), rows(&mut self.ends), rows(&mut self.hit_rates));
        table.fill([0.0; AGES]);
        waiting.for_each(|(history, age, weight)| table[history.class()][bucket(age)] += weight);
        let mut shared = [Tally::default(); 3 * AGES];
        for class in 0..CLASSES {
            let shared = &mut shared[shared_offset(class)..];
            let mut older = 0.0;
            for age in (0..AGES).rev() {
                let (reused, unused) = (reuses[class][age], table[class][age] + ends[class][age]);
                table[class][age] = older + reused + unused / 2.0;
                older += reused + unused;
                shared[age].reuses += reused;
                shared[age].exposed += table[class][age];
            }
        }
        let shared: [f32; 3 * AGES] = std::array::from_fn(|at| shared[at].hazard(first_guess(at), GUESS_WEIGHT));
        for class in 0..CLASSES {
            let least = History::usual_gap(class).map_or(0.0, |_| MIN_HAZARD_OF_REUSED);
            let shared = &shared[shared_offset(class)..];
            table[class] = best_rates(std::array::from_fn(|age| {
                let tally = Tally { reuses: reuses[class][age], exposed: table[class][age] };
                tally.hazard(shared[age], SHARED_WEIGHT).clamp(least, 0.99)
            }));
            if History::usual_gap(class).is_none() {
                table[class].iter_mut().for_each(|rate| *rate *= NEW_KEY_WORTH);
            }
        }

        let turnovers = time.age(std::mem::replace(&mut self.trained_at, time.now())) as f32 / TURNOVER as f32;
        let kept = (-turnovers / FADE_TURNOVERS.max(FADE_USES / entries as f32)).exp().max(0.5);
        for class in 0..CLASSES {
            let kept = if History::usual_gap(class).is_some() { kept } else { kept.powi(NEW_KEY_FADING) };
            for count in reuses[class].iter_mut().chain(&mut ends[class]) {
                // Tiny counts become zero, because arithmetic on subnormal floats is slow.
                *count = if *count < 1e-6 { 0.0 } else { *count * kept };
            }
        }
    }
}

/// Returns a table's rows, which are allocated on first use.
#[inline]
fn rows(table: &mut Vec<Row>) -> &mut [Row] {
    if table.is_empty() {
        *table = vec![[0.0; AGES]; CLASSES];
    }
    table
}

#[inline]
fn bucket(age: u32) -> usize {
    let doublings = (age | 4).ilog2() - 2;
    ((doublings * BUCKETS_PER_DOUBLING as u32 + (age >> doublings)) as usize).min(AGES - 1)
}

/// Returns the first age of a bucket.
const fn start(bucket: usize) -> u32 {
    let doublings = (bucket / BUCKETS_PER_DOUBLING).saturating_sub(1);
    ((bucket - doublings * BUCKETS_PER_DOUBLING) << doublings) as u32
}

/// Returns where a class's ages begin among the shared hazards. Keys that were used once have the first third. The
/// others are lined up so that their usual gaps all fall at the start of the last third.
fn shared_offset(class: usize) -> usize {
    History::usual_gap(class).map_or(0, |gap| 2 * AGES - bucket(gap))
}

/// Returns the shared hazard to assume before any observation. A key that was used once may be used again at any time,
/// and any other is most likely to be used after its usual gap.
fn first_guess(at: usize) -> f32 {
    match at.checked_sub(2 * AGES) {
        None if at < AGES => 0.02,
        None => 0.04,
        Some(..=BUCKETS_PER_DOUBLING) => 0.3,
        Some(_) => 0.15,
    }
}

/// Returns for each age the most hits per tick that a key can be expected to give from then on, over all the ages at
/// which it might be evicted. That is the slope of the upper hull of hits against ticks, built from the oldest down.
fn best_rates(hazards: Row) -> Row {
    let mut left: f64 = 1.0;
    let steps: [(f64, f64); AGES] = std::array::from_fn(|age| {
        let hits = left * f64::from(hazards[age]);
        left -= hits;
        (hits, (left + hits / 2.0) * f64::from(start(age + 1) - start(age)))
    });
    let mut rates = [0.0; AGES];
    let mut hull = [(0.0, 0.0); AGES];
    let mut len = 0;
    for (age, (mut hits, mut ticks)) in steps.into_iter().enumerate().rev() {
        while len > 0 && hull[len - 1].0 * ticks >= hits * hull[len - 1].1 {
            len -= 1;
            (hits, ticks) = (hits + hull[len].0, ticks + hull[len].1);
        }
        rates[age] = (hits / ticks) as f32;
        hull[len] = (hits, ticks);
        len += 1;
    }
    rates
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn buckets_cover_every_age_once() {
        assert!((0..start(AGES)).all(|age| (start(bucket(age))..start(bucket(age) + 1)).contains(&age)));
        assert_eq!(start(AGES), 128 * TURNOVER);
    }

    #[test]
    fn the_best_rate_is_that_of_the_best_age_to_evict_at() {
        let mut rng = StdRng::seed_from_u64(1);
        let hazards: Row = std::array::from_fn(|_| rng.random::<f32>().powi(6));
        for (from, rate) in best_rates(hazards).into_iter().enumerate() {
            let (mut left, mut ticks, mut best) = (1.0, 0.0, 0f64);
            for (age, hazard) in hazards.map(f64::from).into_iter().enumerate().skip(from) {
                ticks += left * (1.0 - hazard / 2.0) * f64::from(start(age + 1) - start(age));
                left *= 1.0 - hazard;
                best = best.max((1.0 - left) / ticks);
            }
            assert!((f64::from(rate) / best - 1.0).abs() < 1e-4, "{from}: {rate} against {best}");
        }
    }
}
