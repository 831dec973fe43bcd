//! The `score` eviction policy. It evicts the entry of a sample, or the element, that has the lowest S = w_a / (a + ε)
//! + w_f · f + w_m · m_ref / m.
//!
//! Age `a` and decayed frequency `f` are scaled to 0..1 by the greatest in the sample. `m` is the size. As published,
//! `m_ref` is the memory limit, which lets that term drown the others. By default it is the sample's least size, so
//! that the term is from 0 to 1 as well.

use std::fmt;
use std::str::FromStr;

use smallvec::SmallVec;

use super::parts::{DecayedCounts, Ghosts, MARKS, Pool, TIME_BITS};
use super::{Container, ElementPolicy, Id, Policy, Residents};

const EPSILON: f32 = 1.0;
/// The marks of elements take at most one part in this many of the bytes.
const ELEMENT_MARKS_SHARE: usize = 32;

/// The weights of a score's terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Weights {
    /// The weights of age, frequency and size, in thousandths.
    parts: [u16; 3],
    /// Whether `m_ref` is the memory limit, as published.
    is_unscaled: bool,
}

impl Weights {
    pub(super) const DEFAULT: Self = Self { parts: [200, 700, 100], is_unscaled: false };
}

pub(super) struct Score {
    weights: Weights,
    pool: Pool,
    counts: DecayedCounts,
    elements: Ghosts<u32>,
}

/// The marks and the size of an entry or an element, which are all that its score depends on.
type Item = (u32, usize);

impl Score {
    pub(super) fn new(weights: Weights) -> Self {
        Self { weights, pool: Pool::default(), counts: DecayedCounts::default(), elements: Ghosts::default() }
    }
}

/// Returns a function that scores any item of this sample. `limit` is the memory limit.
fn scorer(
    counts: &DecayedCounts,
    weights: Weights,
    sample: impl Iterator<Item = Item>,
    limit: usize,
) -> impl Fn(Item) -> f32 {
    let (oldest, hottest, least) = sample.fold((1, f32::MIN, usize::MAX), |(age, log_count, least), (marks, bytes)| {
        (counts.time.age(marks).max(age), counts.log_count(marks).max(log_count), bytes.min(least))
    });
    let [by_age, by_frequency, by_size] = weights.parts.map(f32::from);
    let reference = if weights.is_unscaled { limit } else { least } as f32;
    move |(marks, bytes)| {
        let age = counts.time.age(marks) as f32 / oldest as f32;
        let frequency = (counts.log_count(marks) - hottest).exp2();
        by_age / (age + EPSILON) + by_frequency * frequency + by_size * reference / bytes as f32
    }
}

fn item(residents: &impl Residents, id: Id) -> Item {
    (residents.link(id, MARKS), residents.bytes(id))
}

impl<R: Residents> Policy<R> for Score {
    fn container(&mut self) -> &mut dyn Container<R> {
        &mut self.pool
    }

    fn insert(&mut self, residents: &mut R, id: Id) {
        self.pool.add(residents, id, self.counts.count_use(None, residents.capacity()));
    }

    fn touch(&mut self, residents: &mut R, id: Id) {
        residents.set_link(id, MARKS, self.counts.count_use(Some(residents.link(id, MARKS)), residents.capacity()));
    }

    fn evict(&mut self, residents: &mut R) -> Option<Id> {
        let candidates = self.pool.candidates(residents);
        let sample = candidates.iter().map(|&id| item(residents, id)).collect::<SmallVec<[Item; 24]>>();
        let score = scorer(&self.counts, self.weights, sample.into_iter(), residents.capacity().bytes);
        self.pool.take_worst(residents, &candidates, |residents, id| score(item(residents, id)))
    }

    fn heap_bytes(&self) -> usize {
        self.pool.heap_bytes() + self.elements.heap_bytes()
    }

    fn elements(&mut self) -> Option<&mut dyn ElementPolicy<R>> {
        Some(self)
    }
}

impl<R: Residents> ElementPolicy<R> for Score {
    fn touch(&mut self, residents: &R, hash: u64) {
        let mut capacity = residents.capacity();
        self.elements.set_capacity(capacity.bytes / ELEMENT_MARKS_SHARE / Ghosts::<u32>::BYTES_EACH);
        // There may be far more elements than entries, and their uses must not make the clock run too fast.
        capacity.entries += self.elements.capacity();
        let marks = self.counts.count_use(self.elements.take(hash), capacity);
        self.elements.add(hash, marks);
    }

    fn choose(&mut self, residents: &mut R, elements: &[(u64, usize)], must: bool) -> Option<usize> {
        let entries: Vec<Item> = self.pool.candidates(residents).iter().map(|&id| item(residents, id)).collect();
        let mut sample: Vec<Option<Item>> = Vec::with_capacity(elements.len());
        sample.extend(elements.iter().map(|&(hash, bytes)| Some((self.elements.get(hash)?, bytes))));
        // An element that has been forgotten counts as used once, as long ago as anything here.
        let known = sample.iter().flatten().chain(&entries);
        let (oldest, _) = *known.max_by_key(|(marks, _)| self.counts.time.age(*marks))?;
        let forgotten = |&(_, bytes): &(u64, usize)| (oldest % (1 << TIME_BITS), bytes);
        let items =
            sample.iter().zip(elements).map(|(item, element)| item.unwrap_or(forgotten(element))).chain(entries);
        let score = scorer(&self.counts, self.weights, items.clone(), residents.capacity().bytes);
        let rivals = if must { elements.len() } else { usize::MAX };
        let (lowest, _) = items.take(rivals).map(score).enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?;
        (lowest < elements.len()).then_some(lowest)
    }
}

impl fmt::Display for Weights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [age, frequency, size] = self.parts.map(|part| f32::from(part) / 1000.0);
        write!(f, "{age}/{frequency}/{size}{}", if self.is_unscaled { "/unscaled" } else { "" })
    }
}

impl FromStr for Weights {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text.strip_suffix("/unscaled").unwrap_or(text);
        let part = |word: &str| word.trim().parse::<f32>().ok().filter(|weight| (0.0..=1.0).contains(weight));
        let parts: Option<Vec<u16>> =
            numbers.split('/').map(|word| Some((part(word)? * 1000.0).round() as u16)).collect();
        let parts: [u16; 3] = parts
            .and_then(|parts| parts.try_into().ok())
            .ok_or("expected the weights of age, frequency and size, such as score:0.2/0.7/0.1")?;
        match parts.iter().sum::<u16>() {
            998..=1002 => Ok(Self { parts, is_unscaled: numbers != text }),
            sum => Err(format!("the weights of score must add up to 1, not {}", f32::from(sum) / 1000.0)),
        }
    }
}
