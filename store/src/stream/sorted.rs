//! A sorted sequence in chunks, for items that mostly arrive at the end and leave from the start.
//!
//! Unlike a `BTreeMap`, it fills its chunks when items arrive in order, knows exactly how much memory it has, and is
//! small when it has few items.

use std::cmp::Ordering;
use std::collections::VecDeque;

use crate::allocation::allocation_bytes;

const MAX_CHUNK_LEN: usize = 128;

pub(super) struct Sorted<T> {
    /// No chunk is empty, unless it is the only one.
    chunks: VecDeque<VecDeque<T>>,
    len: usize,
    chunk_bytes: usize,
}

/// Where an item is, or would be inserted. It is valid until the next change.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    chunk: usize,
    index: usize,
}

impl<T> Default for Sorted<T> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), len: 0, chunk_bytes: 0 }
    }
}

impl<T> Sorted<T> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Returns the memory that the sequence has allocated, without any that its items own.
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        allocated(&self.chunks) + self.chunk_bytes
    }

    pub(super) fn first(&self) -> Option<&T> {
        self.chunks.front()?.front()
    }

    #[inline]
    pub(super) fn last(&self) -> Option<&T> {
        self.chunks.back()?.back()
    }

    /// Returns the position of the first item that is not before the wanted one, or else the position after the last.
    #[inline]
    pub(super) fn seek(&self, is_before: impl Fn(&T) -> bool) -> Position {
        let is_all_before = |chunk: &VecDeque<T>| chunk.back().is_some_and(&is_before);
        // The ends are tried first, because that is where most changes are.
        let chunk = match self.chunks.len() {
            0 => return Position::default(),
            len if len == 1 || !is_all_before(&self.chunks[0]) => 0,
            len if is_all_before(&self.chunks[len - 2]) => len - 1,
            _ => self.chunks.partition_point(is_all_before),
        };
        let items = &self.chunks[chunk];
        Position { chunk, index: if is_all_before(items) { items.len() } else { items.partition_point(is_before) } }
    }

    /// Returns the position of the wanted item, or as an error the position at which it belongs. `compare` says how an
    /// item compares to the wanted one.
    #[inline]
    pub(super) fn search(&self, compare: impl Fn(&T) -> Ordering) -> Result<Position, Position> {
        let position = self.seek(|item| compare(item).is_lt());
        if self.at(position).is_some_and(|item| compare(item).is_eq()) { Ok(position) } else { Err(position) }
    }

    #[inline]
    pub(super) fn find(&self, compare: impl Fn(&T) -> Ordering) -> Option<&T> {
        self.at(self.search(compare).ok()?)
    }

    #[inline]
    pub(super) fn at(&self, position: Position) -> Option<&T> {
        self.chunks.get(position.chunk)?.get(position.index)
    }

    #[inline]
    pub(super) fn at_mut(&mut self, position: Position) -> Option<&mut T> {
        self.chunks.get_mut(position.chunk)?.get_mut(position.index)
    }

    /// Returns the position of the item before this position, if there is one.
    #[inline]
    pub(super) fn previous(&self, Position { chunk, index }: Position) -> Option<Position> {
        match index.checked_sub(1) {
            Some(index) => Some(Position { chunk, index }),
            None => chunk.checked_sub(1).map(|chunk| Position { chunk, index: self.chunks[chunk].len() - 1 }),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.chunks.iter().flatten()
    }

    #[inline]
    pub(super) fn iter_from(&self, mut position: Position) -> impl Iterator<Item = &T> + Clone + use<'_, T> {
        std::iter::from_fn(move || {
            let item = self.at(position).or_else(|| {
                position = Position { chunk: position.chunk + 1, index: 0 };
                self.at(position)
            });
            position.index += 1;
            item
        })
    }

    /// Returns the items before this position, from the nearest.
    pub(super) fn iter_before(&self, position: Position) -> impl Iterator<Item = &T> + Clone + use<'_, T> {
        std::iter::successors(self.previous(position), |&later| self.previous(later)).filter_map(|at| self.at(at))
    }

    #[inline]
    pub(super) fn insert(&mut self, Position { mut chunk, mut index }: Position, item: T) {
        if self.chunks.is_empty() {
            self.chunks.reserve_exact(1);
            self.chunks.push_back(VecDeque::new());
        } else if self.chunks[chunk].len() == MAX_CHUNK_LEN {
            // An item at the very end starts a new chunk, so that the old one stays full.
            let kept = if index == MAX_CHUNK_LEN { index } else { MAX_CHUNK_LEN / 2 };
            let upper = self.chunks[chunk].split_off(kept);
            self.chunk_bytes += allocated(&upper);
            self.chunks.insert(chunk + 1, upper);
            if index >= kept {
                (chunk, index) = (chunk + 1, index - kept);
            }
        }
        let items = &mut self.chunks[chunk];
        if items.len() == items.capacity() {
            self.chunk_bytes -= allocated(items);
            items.reserve_exact(items.len().clamp(1, MAX_CHUNK_LEN - items.len()));
            self.chunk_bytes += allocated(items);
        }
        items.insert(index, item);
        self.len += 1;
    }

    #[inline]
    pub(super) fn remove(&mut self, Position { chunk, index }: Position) -> Option<T> {
        let is_only = self.chunks.len() == 1;
        let items = self.chunks.get_mut(chunk)?;
        let item = items.remove(index)?;
        self.len -= 1;
        self.chunk_bytes -= allocated(items);
        if items.is_empty() && !is_only {
            self.chunks.remove(chunk);
            shrink_if_sparse(&mut self.chunks);
        } else {
            shrink_if_sparse(items);
            self.chunk_bytes += allocated(items);
        }
        Some(item)
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        self.remove(self.previous(self.seek(|_| true))?)
    }

    /// Frees chunks from the end, each at the cost of one from the allowance. Returns whether none is left.
    pub(super) fn free(&mut self, allowance: &mut usize) -> bool {
        while *allowance > 0
            && let Some(items) = self.chunks.pop_back()
        {
            self.len -= items.len();
            self.chunk_bytes -= allocated(&items);
            *allowance -= 1;
        }
        self.chunks.is_empty()
    }

    pub(super) fn validate<K: PartialOrd>(&self, key: impl Fn(&T) -> K) {
        assert!(self.chunks.len() == 1 || self.chunks.iter().all(|items| !items.is_empty()));
        assert!(self.iter().map(key).is_sorted_by(|a, b| a < b));
        assert_eq!((self.len, self.chunk_bytes), (self.iter().count(), self.chunks.iter().map(allocated).sum()));
    }
}

impl<T: Ord> Sorted<T> {
    #[inline]
    pub(super) fn add(&mut self, item: T) {
        if let Err(position) = self.search(|other| other.cmp(&item)) {
            self.insert(position, item);
        }
    }

    #[inline]
    pub(super) fn discard(&mut self, item: &T) {
        if let Ok(position) = self.search(|other| other.cmp(item)) {
            self.remove(position);
        }
    }
}

#[inline]
fn allocated<T>(items: &VecDeque<T>) -> usize {
    allocation_bytes(items.capacity() * size_of::<T>())
}

/// Room for a few items is always kept, because a pending list often goes from none to a few and back.
#[inline]
fn shrink_if_sparse<T>(items: &mut VecDeque<T>) {
    const KEPT_LEN: usize = 16;
    if items.capacity() > KEPT_LEN && items.len() < items.capacity() / 4 {
        items.shrink_to(KEPT_LEN.max(items.len()));
    }
}
