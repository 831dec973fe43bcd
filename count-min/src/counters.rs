//! The types of counter, and the places where a sketch's counters can live.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

/// An unsigned integer that serves as a counter.
pub trait Count: Copy + Ord {
    const ZERO: Self;
    const MAX: Self;

    fn saturating_add(self, amount: Self) -> Self;

    /// Returns the count divided by two this many times, rounded down.
    fn halved(self, times: u32) -> Self;
}

macro_rules! impl_count {
    ($($integer:ty),*) => {$(
        impl Count for $integer {
            const ZERO: Self = 0;
            const MAX: Self = <$integer>::MAX;

            #[inline]
            fn saturating_add(self, amount: Self) -> Self {
                <$integer>::saturating_add(self, amount)
            }

            #[inline]
            fn halved(self, times: u32) -> Self {
                self.unbounded_shr(times)
            }
        }
    )*};
}

impl_count!(u8, u32);

/// The counters of all the rows of a sketch, numbered from zero.
pub trait Counters {
    type Count: Count;

    fn cell_count(&self) -> usize;
    fn load(&self, cell: usize) -> Self::Count;
    fn store(&mut self, cell: usize, count: Self::Count);

    /// Makes a counter at least `count`. By default it writes only if it must, since a write can be costly.
    #[inline]
    fn raise(&mut self, cell: usize, count: Self::Count) {
        if self.load(cell) < count {
            self.store(cell, count);
        }
    }
}

impl<T: Count> Counters for [T] {
    type Count = T;

    #[inline]
    fn cell_count(&self) -> usize {
        self.len()
    }

    #[inline]
    fn load(&self, cell: usize) -> T {
        self[cell]
    }

    #[inline]
    fn store(&mut self, cell: usize, count: T) {
        self[cell] = count;
    }

    // In memory that no other thread shares, a write costs less than a branch that is hard to predict.
    #[inline]
    fn raise(&mut self, cell: usize, count: T) {
        self[cell] = self[cell].max(count);
    }
}

/// Threads can share these counters without a lock. They may then lose each other's additions, so an estimate can be
/// too low.
impl Counters for &[AtomicU8] {
    type Count = u8;

    #[inline]
    fn cell_count(&self) -> usize {
        self.len()
    }

    #[inline]
    fn load(&self, cell: usize) -> u8 {
        self[cell].load(Relaxed)
    }

    #[inline]
    fn store(&mut self, cell: usize, count: u8) {
        self[cell].store(count, Relaxed);
    }
}
