//! The setting `notify-keyspace-events`, which says what changes are published.

use std::fmt::{self, Write};
use std::str::FromStr;

bitflags::bitflags! {
    /// The kinds of change that are published, and the kinds of channel on which they are.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        /// Changes to the types that Redis has only as modules.
        const MODULE = 1 << 9;
        /// Each key has a channel, whose messages are events.
        const KEYSPACE = 1 << 10;
        /// Each event has a channel, whose messages are keys.
        const KEYEVENT = 1 << 11;
    }
}

/// Redis's letter for each class, in the order in which Redis prints them.
const LETTERS: [(char, EventClasses); 13] = [
    ('A', EventClasses::CHANGES),
    ('g', EventClasses::GENERIC),
    ('$', EventClasses::STRING),
    ('l', EventClasses::LIST),
    ('s', EventClasses::SET),
    ('h', EventClasses::HASH),
    ('z', EventClasses::SORTED_SET),
    ('x', EventClasses::EXPIRED),
    ('e', EventClasses::EVICTED),
    ('t', EventClasses::STREAM),
    ('d', EventClasses::MODULE),
    ('K', EventClasses::KEYSPACE),
    ('E', EventClasses::KEYEVENT),
];

impl EventClasses {
    const CHANNELS: Self = Self::KEYSPACE.union(Self::KEYEVENT);
    const CHANGES: Self = Self::CHANNELS.complement();

    /// Returns whether anything is published, which needs both a kind of change and a kind of channel.
    pub fn is_on(self) -> bool {
        self.intersects(Self::CHANGES) && self.intersects(Self::CHANNELS)
    }
}

impl FromStr for EventClasses {
    type Err = String;

    fn from_str(letters: &str) -> Result<Self, String> {
        let class_of = |letter: char| LETTERS.iter().find(|(known, _)| *known == letter).map(|&(_, class)| class);
        let classes: Option<Self> = letters.chars().map(class_of).collect();
        classes.ok_or("expected letters from 'Ag$lshzxetdKE', such as KEA, or no letters".into())
    }
}

impl fmt::Display for EventClasses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut unwritten = *self;
        for (letter, class) in LETTERS {
            if unwritten.contains(class) {
                unwritten.remove(class);
                f.write_char(letter)?;
            }
        }
        Ok(())
    }
}
