//! The types of value, and every property in which they differ.
//!
//! To add a type, add a variant. Each property is an exhaustive match, so the compiler then lists what must be decided.

use strum::{FromRepr, VariantArray};

/// The type of a key's value. The numbers are part of the peer and the stored formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromRepr, VariantArray)]
#[repr(u8)]
pub enum Kind {
    String = 1,
    Hash = 2,
    List = 3,
    Set = 4,
    SortedSet = 5,
    Bloom = 6,
    CountMin = 7,
    Lock = 8,
    Stream = 9,
}

/// Whether a value has elements, and if so how they are identified and ordered.
#[derive(Clone, Copy)]
enum Structure {
    /// The value is plain bytes to the store.
    Bytes,
    /// Each element is identified by its name, and has no order.
    Named,
    /// Each element is identified by its name, and sorted by an order that can change.
    Scored,
    /// Each element is identified and sorted by its order, and has no name.
    Sequence,
    /// The value has entries and groups, which are not elements.
    Stream,
}

impl Kind {
    /// Every kind, in the order of declaration.
    pub const ALL: [Self; Self::VARIANTS.len()] = *Self::VARIANTS.first_chunk().expect("the lengths are equal");

    /// Returns the kind that has this number in the peer and the stored formats.
    #[inline]
    pub fn from_number(number: u8) -> Option<Self> {
        Self::from_repr(number)
    }

    /// Returns the name that `TYPE` replies with.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Hash => "hash",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Bloom => "MBbloom--",
            Self::CountMin => "CMSk-TYPE",
            Self::Lock => "lock",
            Self::Stream => "stream",
        }
    }

    /// Whether the value belongs to an owner, who alone may extend or release it.
    ///
    /// Such a value cannot be exported, moved, renewed by use or invalidated, and a value that replaces it inherits
    /// neither its pin nor its tags.
    #[inline]
    pub fn is_lock_like(self) -> bool {
        match self {
            Self::Lock => true,
            Self::String | Self::Hash | Self::List | Self::Set | Self::SortedSet => false,
            Self::Bloom | Self::CountMin | Self::Stream => false,
        }
    }

    #[inline]
    fn structure(self) -> Structure {
        match self {
            Self::String | Self::Bloom | Self::CountMin | Self::Lock => Structure::Bytes,
            Self::Hash | Self::Set => Structure::Named,
            Self::SortedSet => Structure::Scored,
            Self::List => Structure::Sequence,
            Self::Stream => Structure::Stream,
        }
    }

    /// Whether the value is plain bytes to the store. Any other value is changed, and copied, a part at a time.
    #[inline]
    pub fn is_bytes(self) -> bool {
        match self.structure() {
            Structure::Bytes => true,
            Structure::Named | Structure::Scored | Structure::Sequence | Structure::Stream => false,
        }
    }

    /// Whether the value is made of elements.
    #[inline]
    pub fn is_collection(self) -> bool {
        match self.structure() {
            Structure::Named | Structure::Scored | Structure::Sequence => true,
            Structure::Bytes | Structure::Stream => false,
        }
    }

    /// Whether the elements are sorted by their `order`.
    #[inline]
    pub(crate) fn is_ordered(self) -> bool {
        match self.structure() {
            Structure::Scored | Structure::Sequence => true,
            Structure::Bytes | Structure::Named | Structure::Stream => false,
        }
    }

    /// Whether the elements have no names, and are identified by their `order` instead.
    #[inline]
    pub(crate) fn is_sequence(self) -> bool {
        match self.structure() {
            Structure::Sequence => true,
            Structure::Bytes | Structure::Named | Structure::Scored | Structure::Stream => false,
        }
    }

    /// Whether the elements have both a name and an `order`, so that replacing one can move it to another rank.
    #[inline]
    pub(crate) fn is_scored(self) -> bool {
        match self.structure() {
            Structure::Scored => true,
            Structure::Bytes | Structure::Named | Structure::Sequence | Structure::Stream => false,
        }
    }

    /// Whether the entry's cell is rounded up in coarse steps. A list grows one item at a time, and the spare room
    /// saves it from moving at most pushes.
    #[inline]
    pub(crate) fn reserves_room_to_grow(self) -> bool {
        match self {
            Self::List => true,
            Self::String | Self::Hash | Self::Set | Self::SortedSet => false,
            Self::Bloom | Self::CountMin | Self::Lock | Self::Stream => false,
        }
    }

    /// Whether a packed collection that has only ever held integers is kept in numeric order, as Redis's `intset` is.
    #[inline]
    pub(crate) fn sorts_integers(self) -> bool {
        match self {
            Self::Set => true,
            Self::String | Self::Hash | Self::List | Self::SortedSet => false,
            Self::Bloom | Self::CountMin | Self::Lock | Self::Stream => false,
        }
    }

    /// Returns the most elements that a packed collection may have. The limits are those of Redis's small encodings.
    #[inline]
    pub(crate) fn max_packed_len(self, has_only_integers: bool) -> usize {
        match self {
            Self::Hash => 512,
            Self::Set if has_only_integers => 512,
            Self::Set | Self::List | Self::SortedSet => 128,
            Self::String | Self::Bloom | Self::CountMin | Self::Lock | Self::Stream => 0,
        }
    }

    /// Returns Redis's name for the encoding of a collection that is too large to be packed.
    pub(crate) fn large_encoding(self) -> &'static str {
        match self.structure() {
            Structure::Sequence => "quicklist",
            Structure::Scored => "skiplist",
            Structure::Named | Structure::Bytes => "hashtable",
            Structure::Stream => "stream",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_numbers_do_not_change_and_no_other_number_is_a_kind() {
        let known: Vec<(u8, &str)> =
            (0..=u8::MAX).filter_map(|number| Some((number, Kind::from_number(number)?.name()))).collect();
        let names = ["string", "hash", "list", "set", "zset", "MBbloom--", "CMSk-TYPE", "lock", "stream"];
        assert_eq!(known, (1..).zip(names).collect::<Vec<_>>());
    }
}
