//! The sizes that cells come in.
//!
//! There is one class for each number of cells that a page can be cut into, and its cells are as large as that allows.
//! This gives steps of 8 bytes up to about 400, and of 6% around 1 KiB.

pub(super) const PAGE_BYTES: usize = 16 << 10;
/// Cells start at multiples of this unit, the *grain*, which lets 32 bits address 32 GiB.
pub(super) const GRAIN_BYTES: usize = 8;
pub(super) const MAX_CELL_BYTES: usize = PAGE_BYTES / 4;

const MAX_GRAINS: usize = MAX_CELL_BYTES / GRAIN_BYTES;
const PAGE_GRAINS: usize = PAGE_BYTES / GRAIN_BYTES;

/// A size class, identified by the number of grains in each of its cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Class(u16);

impl Class {
    /// One more than the highest [`index`](Self::index).
    pub(super) const LIMIT: usize = MAX_GRAINS + 1;

    /// Returns the smallest class that fits. `bytes` must be from 1 to [`MAX_CELL_BYTES`].
    #[inline]
    pub(super) fn fitting(bytes: usize) -> Self {
        const CLASSES: [u16; Class::LIMIT] = {
            let mut classes = [0; Class::LIMIT];
            let mut grains = 1;
            while grains <= MAX_GRAINS {
                classes[grains] = (PAGE_GRAINS / (PAGE_GRAINS / grains)) as u16;
                grains += 1;
            }
            classes
        };
        Self(CLASSES[bytes.div_ceil(GRAIN_BYTES)])
    }

    pub(super) fn index(self) -> usize {
        self.0.into()
    }

    pub(super) fn cell_bytes(self) -> usize {
        self.index() * GRAIN_BYTES
    }

    pub(super) fn cells_per_page(self) -> usize {
        PAGE_GRAINS / self.index()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_fits_its_class_and_small_ones_waste_little() {
        for bytes in 1..=MAX_CELL_BYTES {
            let class = Class::fitting(bytes);
            assert!(class.cell_bytes() >= bytes);
            assert_eq!(Class::fitting(class.cell_bytes()), class);
            assert!(bytes > 360 || class.cell_bytes() - bytes < GRAIN_BYTES, "{bytes}");
            assert!(bytes > 1200 || class.cell_bytes() <= bytes.max(100) * 109 / 100, "{bytes}");
        }
    }
}
