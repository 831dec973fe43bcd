//! Which words of a command are keys.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use ringcache_proto::slot_of;
use ringcache_store::integer;

/// A fixed range of words, as in the reply to `COMMAND`, and then any that the arguments point out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyPositions {
    /// Zero if there is no fixed range.
    pub first: usize,
    /// Negative when counted from the end.
    pub last: isize,
    pub step: usize,
    pub movable: Option<Movable>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Movable {
    /// This word says how many keys follow it.
    CountedAt(usize),
    /// The word after `SORT`'s last `STORE`.
    Stored,
}

impl KeyPositions {
    pub const NONE: Self = Self { first: 0, last: 0, step: 0, movable: None };

    pub const fn range(first: usize, last: isize) -> Self {
        Self { first, last, step: 1, movable: None }
    }

    pub const fn counted_at(index: usize) -> Self {
        Self::NONE.and(Movable::CountedAt(index))
    }

    pub const fn and(self, movable: Movable) -> Self {
        Self { movable: Some(movable), ..self }
    }

    #[inline]
    pub fn is_single(self) -> bool {
        self.first as isize == self.last && self.movable.is_none()
    }

    /// Whether every key has the words that go with it. If not, only the first counts, and its handler refuses.
    #[inline]
    pub fn are_whole(self, words: usize) -> bool {
        self.step < 2 || (words - self.first).is_multiple_of(self.step)
    }

    /// The indexes of the keys. A count that makes no sense names none, and is left for the handler to refuse.
    #[inline]
    pub fn indexes<A: AsRef<[u8]>>(self, args: &[A]) -> impl Iterator<Item = usize> + Clone + use<A> {
        let last = if self.last < 0 { args.len().saturating_add_signed(self.last) } else { self.last as usize };
        let end = 1 + if self.are_whole(args.len()) { last } else { self.first };
        let fixed = (self.first..if self.first == 0 { 0 } else { end }).step_by(self.step.max(1));
        fixed.chain(self.movable.and_then(|movable| movable.find(args)).unwrap_or_default())
    }

    /// The command cut up by slot. Its keys, each with the words that go with it, must be all its arguments.
    pub fn split(self, args: &[Bytes]) -> BTreeMap<u16, Vec<Bytes>> {
        let mut by_slot: BTreeMap<u16, Vec<Bytes>> = BTreeMap::new();
        for words in args[self.first..].chunks(if self.are_whole(args.len()) { self.step } else { args.len() }) {
            by_slot.entry(slot_of(&words[0])).or_insert_with(|| args[..self.first].to_vec()).extend_from_slice(words);
        }
        by_slot
    }

    /// The key by which the command is routed. A script without keys goes by the empty one.
    #[inline]
    pub fn first_of(self, args: &[impl AsRef<[u8]>]) -> &[u8] {
        let index = if self.first > 0 { Some(self.first) } else { self.indexes(args).next() };
        index.map_or(&[], |index| args[index].as_ref())
    }
}

impl Movable {
    fn find(self, args: &[impl AsRef<[u8]>]) -> Option<Range<usize>> {
        let keys = match self {
            Self::CountedAt(at) => {
                let count = usize::try_from(integer(args.get(at)?.as_ref())?).ok()?;
                at + 1..count.checked_add(at + 1)?
            }
            Self::Stored => {
                let (mut at, mut stored) = (2, None);
                while let Some(word) = args.get(at) {
                    let is = |option: &str| word.as_ref().eq_ignore_ascii_case(option.as_bytes());
                    stored = if is("store") { Some(at + 1..at + 2) } else { stored };
                    at += 1 + if is("limit") { 2 } else { usize::from(is("by") || is("get") || is("store")) };
                }
                stored?
            }
        };
        (keys.end <= args.len()).then_some(keys)
    }
}
