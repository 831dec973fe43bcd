//! The Count-Min sketch (Cormode and Muthukrishnan, 2005). Internal to ringcache: nothing here is a stable API.
//!
//! A sketch is a few rows of counters, and a key has one counter in each row. Other keys may share any of them, so the
//! least of a key's counters can be higher than its true count, but never lower.
//!
//! The caller decides where the counters live, through [`Counters`], and how keys are hashed, by passing a key's
//! *cells*: the indexes of its counters, which must all differ.
//!
//! ```
//! use ringcache_count_min::{add, estimate};
//!
//! let mut counters = [0u32; 2 * 64];
//! let cells = |hash: usize| [hash % 64, 64 + hash / 64 % 64];
//! add(&mut counters[..], cells(1234), 3);
//! assert_eq!(estimate(&counters[..], cells(1234)), 3);
//! ```

mod counters;

pub use counters::{Count, Counters};

/// Returns a key's estimated count, which is the least of its counters.
#[inline]
pub fn estimate<C: Counters + ?Sized>(counters: &C, cells: impl IntoIterator<Item = usize>) -> C::Count {
    cells.into_iter().map(|cell| counters.load(cell)).fold(C::Count::MAX, Ord::min)
}

/// Adds to each of a key's counters, and returns its new estimate. A counter stops at its maximum.
///
/// Sketches that are built this way can be merged by adding their counters.
#[inline]
pub fn add<C: Counters + ?Sized>(
    counters: &mut C,
    cells: impl IntoIterator<Item = usize>,
    amount: C::Count,
) -> C::Count {
    let mut least = C::Count::MAX;
    for cell in cells {
        let sum = counters.load(cell).saturating_add(amount);
        counters.store(cell, sum);
        least = least.min(sum);
    }
    least
}

/// Adds to a key's estimate and returns the result, raising only the counters that are below it.
///
/// This is the *conservative update* of Estan and Varghese. It inflates the estimates of other keys less than [`add`].
#[inline]
pub fn add_conservatively<C: Counters + ?Sized>(
    counters: &mut C,
    cells: impl IntoIterator<Item = usize> + Clone,
    amount: C::Count,
) -> C::Count {
    let count = estimate(counters, cells.clone()).saturating_add(amount);
    for cell in cells {
        counters.raise(cell, count);
    }
    count
}

/// Halves every counter this many times, rounding down, so that old additions count for less than new ones.
#[inline]
pub fn halve<C: Counters + ?Sized>(counters: &mut C, times: u32) {
    for cell in 0..counters.cell_count() {
        counters.store(cell, counters.load(cell).halved(times));
    }
}

/// Sets every counter to zero.
#[inline]
pub fn clear<C: Counters + ?Sized>(counters: &mut C) {
    for cell in 0..counters.cell_count() {
        counters.store(cell, C::Count::ZERO);
    }
}
