//! Holds entries in no order, at four bytes each, for policies that evict the worst of a sample.
//!
//! Entries are in tiers by size. Each tier is sampled, so that a few large entries cannot hide among many small ones.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use smallvec::SmallVec;

use super::newest::{NUMBERS, NewestEntries};
use crate::policy::{Container, Id, MAX_STEPS, Previous, Residents};

/// The link that holds an entry's place in the pool.
const PLACE: usize = 0;
/// The link that is left for the policy, whose 32 bits are called the entry's *marks*.
pub(crate) const MARKS: usize = 1;

const TIERS: usize = 4;
const SAMPLES: usize = 12;
/// This many of one sample's worst entries, after the victim, join the next sample.
const RUNNERS_UP: usize = 3;
/// At most this many victims in a row are taken without a new sample.
const MAX_SHORTCUTS: u32 = 15;
/// Tiers grow by chunks of this many, so that growing never copies much.
const CHUNK: usize = 1 << 14;

/// Where an entry is: its index in a tier, times the number of tiers, plus the tier. For one of the newest entries, it
/// is `FIRST_NEWEST_PLACE` plus the entry's number among them.
type Place = u32;
const FIRST_NEWEST_PLACE: Place = Place::MAX - (NUMBERS - 1) as Place;

/// The worst entries in order, padded with `u64::MAX`. Each is a worth and an id in one number, so that sorting needs
/// no branch.
type Ranking = [u64; RUNNERS_UP + 1];
/// What doubling a positive worth adds to its bits.
const DOUBLING: u64 = 1 << (f32::MANTISSA_DIGITS - 1);
pub(crate) type Candidates = SmallVec<[Id; 24]>;

#[derive(Default)]
struct Tier {
    chunks: Vec<Vec<Id>>,
    len: usize,
    bytes: usize,
}

pub(crate) struct Pool {
    newest: NewestEntries,
    tiers: [Tier; TIERS],
    /// These are places rather than ids. If another entry has taken the place by now, it is as good a sample as any.
    runners_up: SmallVec<[Place; RUNNERS_UP]>,
    next_sample: Vec<Place>,
    /// A likely victim is taken without a new sample if the sortable bits of its worth are no higher than this.
    worth_limit: u64,
    shortcuts_left: u32,
    pub(crate) rng: SmallRng,
}

impl Default for Pool {
    fn default() -> Self {
        Self {
            newest: NewestEntries::default(),
            tiers: Default::default(),
            runners_up: SmallVec::new(),
            next_sample: Vec::new(),
            worth_limit: u64::MAX,
            shortcuts_left: 0,
            rng: SmallRng::seed_from_u64(0),
        }
    }
}

impl Pool {
    /// Returns how many entries are in the tiers, which leaves out the newest.
    pub(crate) fn len(&self) -> usize {
        self.tiers.iter().map(|tier| tier.len).sum()
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.len() * size_of::<Id>() + self.newest.heap_bytes()
    }

    #[inline]
    pub(crate) fn add(&mut self, residents: &mut impl Residents, id: Id, marks: u32) {
        residents.set_link(id, PLACE, FIRST_NEWEST_PLACE + self.newest.push(id, residents.bytes(id)) as Place);
        residents.set_link(id, MARKS, marks);
        for _ in 0..MAX_STEPS {
            if !self.newest.overflows(residents.capacity()) {
                break;
            }
            self.move_oldest_to_tier(residents);
        }
    }

    /// Returns a random entry of the tiers. Each is as likely as any other.
    pub(crate) fn any(&mut self, residents: &mut impl Residents) -> Option<Id> {
        while self.len() == 0 && self.move_oldest_to_tier(residents) {}
        let rank = self.rng.random_range(0..self.len().max(1));
        self.at(rank)
    }

    /// Returns up to this many entries, evenly spaced through the tiers.
    pub(crate) fn evenly_spaced(&self, count: usize) -> impl Iterator<Item = Id> + Clone {
        let (len, count) = (self.len(), count.min(self.len()));
        (0..count).filter_map(move |step| self.at(step * len / count))
    }

    /// Returns the entries to choose a victim from. Some may appear twice.
    pub(crate) fn candidates(&mut self, residents: &mut impl Residents) -> Candidates {
        let mut ids = self.likely_victims(residents);
        if self.next_sample.is_empty() {
            self.draw_next_sample(residents);
        }
        self.next_sample.iter().filter_map(|&place| self.id_at(place)).for_each(|id| ids.push(id));
        self.draw_next_sample(residents);
        ids
    }

    /// Chooses the next sample, so that its entries have been loaded by the time that it is needed.
    fn draw_next_sample(&mut self, residents: &impl Residents) {
        self.next_sample.clear();
        let len = self.len() as f32;
        let bytes = self.tiers.iter().map(|tier| tier.bytes).sum::<usize>() as f32;
        for (number, tier) in self.tiers.iter().enumerate().filter(|(_, tier)| tier.len > 0) {
            let share = (tier.len as f32 / len + tier.bytes as f32 / bytes) / 2.0;
            for _ in 0..=(share * (SAMPLES - 1) as f32) as usize {
                let index = (u64::from(self.rng.random::<u32>()) * tier.len as u64) >> 32;
                self.next_sample.push((index as usize * TIERS + number) as Place);
            }
        }
        self.next_sample.iter().filter_map(|&place| self.id_at(place)).for_each(|id| residents.prefetch(id));
    }

    #[inline]
    fn id_at(&self, place: Place) -> Option<Id> {
        self.tiers[place as usize % TIERS].get(place as usize / TIERS)
    }

    /// Takes out the candidate that is worth least.
    #[inline]
    pub(crate) fn take_worst<R: Residents>(
        &mut self,
        residents: &mut R,
        candidates: &[Id],
        worth: impl Fn(&R, Id) -> f32,
    ) -> Option<Id> {
        let ranking = rank(residents, candidates, worth);
        self.take_first(residents, ranking)
    }

    /// Takes out an entry that is about as bad as the worst of a sample. Worths must not be negative, and must mean the
    /// same from call to call. A sample costs a cache miss for each entry, so one is drawn only if none of the likely
    /// victims is bad enough.
    #[inline]
    pub(crate) fn take_nearly_worst<R: Residents>(
        &mut self,
        residents: &mut R,
        worth: impl Fn(&R, Id) -> f32,
    ) -> Option<Id> {
        if self.shortcuts_left > 0 {
            let likely_victims = self.likely_victims(residents);
            let ranking = rank(residents, &likely_victims, &worth);
            if ranking[0] >> 32 <= self.worth_limit {
                self.shortcuts_left -= 1;
                return self.take_first(residents, ranking);
            }
        }
        let candidates = self.candidates(residents);
        let ranking = rank(residents, &candidates, &worth);
        // The limit rises slowly. Otherwise one sample that happened to have only good entries would get many evicted.
        let highest = (ranking[0] >> 32).min(self.worth_limit) + DOUBLING;
        self.worth_limit = (ranking[RUNNERS_UP - 1] >> 32).min(highest);
        self.shortcuts_left = MAX_SHORTCUTS;
        self.take_first(residents, ranking)
    }

    /// Returns the last sample's runners-up, and the last entry to join each tier, which may well not be worth keeping.
    #[inline]
    fn likely_victims(&mut self, residents: &mut impl Residents) -> Candidates {
        while self.len() == 0 && self.move_oldest_to_tier(residents) {}
        let mut ids = Candidates::new();
        self.runners_up.iter().filter_map(|&place| self.id_at(place)).for_each(|id| ids.push(id));
        for tier in self.tiers.iter().filter(|tier| tier.len > 0) {
            if let Some(id) = tier.get(tier.len - 1) {
                ids.push(id);
            }
        }
        ids
    }

    #[inline]
    fn take_first<R: Residents>(&mut self, residents: &mut R, ranking: Ranking) -> Option<Id> {
        let mut worst = ranking.into_iter().take_while(|&ranked| ranked != u64::MAX).map(|ranked| ranked as Id);
        let victim = worst.next()?;
        self.remove(residents, victim);
        self.runners_up.clear();
        worst.for_each(|id| self.runners_up.push(residents.link(id, PLACE)));
        Some(victim)
    }

    /// Moves the oldest of the newest entries to its tier. Returns false if there are none.
    #[inline]
    fn move_oldest_to_tier(&mut self, residents: &mut impl Residents) -> bool {
        let Some(oldest) = self.newest.pop() else { return false };
        if let Some(id) = self.newest.upcoming() {
            residents.prefetch(id);
        }
        if let Some(id) = oldest {
            self.newest.bytes -= residents.bytes(id);
            self.add_to_tier(residents, id);
        }
        true
    }

    #[inline]
    fn add_to_tier(&mut self, residents: &mut impl Residents, id: Id) {
        let bytes = residents.bytes(id);
        let tier = tier_of(bytes);
        residents.set_link(id, PLACE, (self.tiers[tier].len * TIERS + tier) as Place);
        self.tiers[tier].push(id);
        self.tiers[tier].bytes += bytes;
    }

    fn at(&self, mut rank: usize) -> Option<Id> {
        self.tiers.iter().find_map(|tier| {
            let found = tier.get(rank);
            rank = rank.saturating_sub(tier.len);
            found
        })
    }

    #[inline]
    fn take_out(&mut self, residents: &mut impl Residents, id: Id, bytes: usize) {
        let place = residents.link(id, PLACE);
        if let Some(number) = place.checked_sub(FIRST_NEWEST_PLACE) {
            *self.newest.at(number as usize) = None;
            self.newest.bytes -= bytes;
            return;
        }
        let (tier, index) = (&mut self.tiers[place as usize % TIERS], place as usize / TIERS);
        tier.bytes -= bytes;
        if let Some(last) = tier.pop().filter(|_| index < tier.len) {
            tier.chunks[index / CHUNK][index % CHUNK] = last;
            residents.set_link(last, PLACE, place);
        }
    }
}

impl<R: Residents> Container<R> for Pool {
    fn moved(&mut self, residents: &mut R, previous: Previous, id: Id) {
        let place = residents.link(id, PLACE) as usize;
        let bytes = residents.bytes(id);
        if let Some(number) = place.checked_sub(FIRST_NEWEST_PLACE as usize) {
            *self.newest.at(number) = Some(id);
            self.newest.bytes = self.newest.bytes - previous.bytes + bytes;
        } else if tier_of(bytes) == place % TIERS {
            let (tier, index) = (&mut self.tiers[place % TIERS], place / TIERS);
            tier.chunks[index / CHUNK][index % CHUNK] = id;
            tier.bytes = tier.bytes - previous.bytes + bytes;
        } else {
            self.take_out(residents, id, previous.bytes);
            self.add_to_tier(residents, id);
        }
    }

    #[inline]
    fn remove(&mut self, residents: &mut R, id: Id) {
        self.take_out(residents, id, residents.bytes(id));
    }
}

impl Tier {
    #[inline]
    fn get(&self, index: usize) -> Option<Id> {
        self.chunks.get(index / CHUNK)?.get(index % CHUNK).copied()
    }

    #[inline]
    fn push(&mut self, id: Id) {
        if self.len / CHUNK == self.chunks.len() {
            self.chunks.push(Vec::new());
        }
        self.chunks[self.len / CHUNK].push(id);
        self.len += 1;
    }

    #[inline]
    fn pop(&mut self) -> Option<Id> {
        self.len = self.len.checked_sub(1)?;
        self.chunks.truncate(self.len / CHUNK + 2);
        self.chunks[self.len / CHUNK].pop()
    }
}

/// Returns the tier for a size. The tiers end at 2 KiB, 32 KiB and 512 KiB, and the last has the rest.
#[inline]
fn tier_of(bytes: usize) -> usize {
    ((bytes >> 7 | 1).ilog2() as usize / 4).min(TIERS - 1)
}

/// Returns the worst few candidates, each only once.
#[inline]
fn rank<R>(residents: &R, candidates: &[Id], worth: impl Fn(&R, Id) -> f32) -> Ranking {
    let mut worst: Ranking = [u64::MAX; RUNNERS_UP + 1];
    for &id in candidates {
        let mut carried = u64::from(sortable(worth(residents, id))) << 32 | u64::from(id);
        for ranked in &mut worst {
            (*ranked, carried) =
                (carried.min(*ranked), if carried == *ranked { u64::MAX } else { carried.max(*ranked) });
        }
    }
    worst
}

/// Returns bits that compare, as an integer, in the same order as the number does.
#[inline]
fn sortable(number: f32) -> u32 {
    let bits = number.to_bits();
    bits ^ ((bits as i32 >> 31) as u32 | 1 << 31)
}
