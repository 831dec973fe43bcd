//! The values that are structures on the heap rather than bytes.

use crate::collection::Large;
use crate::stream::Stream;

pub(crate) enum HeapValue {
    /// A collection that has outgrown its packed form.
    Collection(Large),
    Stream(Box<Stream>),
}

impl HeapValue {
    #[inline]
    pub(crate) fn large(&self) -> Option<&Large> {
        if let Self::Collection(large) = self { Some(large) } else { None }
    }

    #[inline]
    pub(crate) fn stream(&self) -> Option<&Stream> {
        if let Self::Stream(stream) = self { Some(stream) } else { None }
    }

    /// Returns the memory that the value has allocated, including this enum.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Collection(large) => large.bytes(),
            Self::Stream(stream) => size_of::<Self>() + stream.bytes(),
        }
    }

    /// Moves some of the value to new allocations, from a cursor (zero at first), and adds the old ones to `vacated`.
    /// Returns the cursor to resume from, or `None` at the end.
    pub(crate) fn repack(&mut self, cursor: usize, vacated: &mut Vec<Vec<u8>>) -> Option<usize> {
        match self {
            Self::Collection(large) => large.repack(cursor, vacated),
            Self::Stream(stream) => stream.repack(cursor == 0, vacated).then_some(1),
        }
    }

    /// Frees a bounded part of a value that is no longer wanted. Returns whether it has nothing left to free.
    pub(crate) fn free_step(&mut self) -> bool {
        match self {
            Self::Collection(large) => large.free_step(),
            Self::Stream(stream) => stream.free_step(),
        }
    }
}
