//! Which words of a command are keys.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use ringcache_store::integer;

/// Where a command's keys are: a fixed range of words, as in the reply to `COMMAND`, and then any keys whose positions
/// depend on the arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyPositions {
    /// The index of the first key, or zero if there is no fixed range.
    pub first: usize,
    /// The index of the last key. A negative index counts from the end.
    pub last: isize,
    pub step: usize,
    pub movable: Option<Movable>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Movable {
    /// The word at this index says how many keys follow it.
    CountedAt(usize),
    /// The key is the word after `SORT`'s last `STORE`.
    Stored,
    /// The keys are the first half of the words after `STREAMS`, which is at this index or later.
    AfterStreams(usize),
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

    /// Returns whether every key has the words that go with it, such as its value in `MSET`. If not, only the first key
    /// counts, and the command's handler refuses the command.
    #[inline]
    pub fn has_complete_groups(self, words: usize) -> bool {
        self.step < 2 || (words - self.first).is_multiple_of(self.step)
    }

    /// Returns the indexes of the keys. An invalid count of keys yields none, and is left for the handler to refuse.
    #[inline]
    pub fn indexes<A: AsRef<[u8]>>(self, args: &[A]) -> impl Iterator<Item = usize> + Clone + use<A> {
        let last = if self.last < 0 { args.len().saturating_add_signed(self.last) } else { self.last as usize };
        let end = 1 + if self.has_complete_groups(args.len()) { last } else { self.first };
        let fixed = (self.first..if self.first == 0 { 0 } else { end }).step_by(self.step.max(1));
        fixed.chain(self.movable.and_then(|movable| movable.find(args)).unwrap_or_default())
    }

    /// Splits the command into one command for each slot. From its first key on, the command must consist only of keys,
    /// each with the words that go with it, or of streams and then their ids.
    pub fn split(self, args: &[Bytes], slot_of: impl Fn(&[u8]) -> u16) -> BTreeMap<u16, Vec<Bytes>> {
        let mut by_slot: BTreeMap<u16, Vec<Bytes>> = BTreeMap::new();
        if let Some(streams @ Movable::AfterStreams(_)) = self.movable
            && let Some(keys) = streams.find(args)
        {
            for (key, word) in keys.clone().cycle().zip(&args[keys.start..]) {
                by_slot.entry(slot_of(&args[key])).or_insert_with(|| args[..keys.start].to_vec()).push(word.clone());
            }
            return by_slot;
        }
        for words in
            args[self.first..].chunks(if self.has_complete_groups(args.len()) { self.step } else { args.len() })
        {
            by_slot.entry(slot_of(&words[0])).or_insert_with(|| args[..self.first].to_vec()).extend_from_slice(words);
        }
        by_slot
    }

    /// Returns the key by which the command is routed. A script without keys is routed by the empty key.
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
                let mut at = 2;
                let mut stored = None;
                while let Some(word) = args.get(at) {
                    let is = |option: &str| word.as_ref().eq_ignore_ascii_case(option.as_bytes());
                    if is("store") {
                        stored = Some(at + 1..at + 2);
                    }
                    at += 1 + if is("limit") { 2 } else { usize::from(is("by") || is("get") || is("store")) };
                }
                stored?
            }
            Self::AfterStreams(_) => {
                let mut at = 1;
                let is = |at: usize, option: &str| Some(args.get(at)?.as_ref().eq_ignore_ascii_case(option.as_bytes()));
                // An option's values are skipped, since a group or a consumer may be called `streams` too.
                while !is(at, "streams")? {
                    at += if is(at, "group")? {
                        3
                    } else if is(at, "count")? || is(at, "block")? || is(at, "claim")? {
                        2
                    } else {
                        is(at, "noack")?.then_some(1)?
                    };
                }
                let rest = Some(args.len() - at - 1).filter(|rest| rest.is_multiple_of(2))?;
                at + 1..at + 1 + rest / 2
            }
        };
        (keys.end <= args.len()).then_some(keys)
    }
}
