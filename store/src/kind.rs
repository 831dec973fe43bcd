/// What a key holds. The numbers are part of the peer and the stored formats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String = 1,
    Hash = 2,
    List = 3,
    Set = 4,
    SortedSet = 5,
    Bloom = 6,
    CountMin = 7,
    Lock = 8,
}

impl Kind {
    pub const ALL: [Self; 8] =
        [Self::String, Self::Hash, Self::List, Self::Set, Self::SortedSet, Self::Bloom, Self::CountMin, Self::Lock];

    #[inline]
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number).wrapping_sub(1)).copied()
    }

    /// Whether the value is made of [elements](crate::Element). Every other kind is plain bytes to the store.
    #[inline]
    pub fn is_collection(self) -> bool {
        matches!(self, Self::Hash | Self::List | Self::Set | Self::SortedSet)
    }

    /// Whether its elements are sorted by their `order`.
    pub(crate) fn is_ordered(self) -> bool {
        matches!(self, Self::List | Self::SortedSet)
    }

    /// As `TYPE` gives it.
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
        }
    }
}
