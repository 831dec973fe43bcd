//! Keyspace notifications: changes, published under the names that Redis gives them.

use std::fmt::{self, Write};
use std::str::FromStr;
use std::sync::Arc;

use ringcache_store::{Cause, Change, Key, Kind};

use super::KeyId;
use crate::pubsub::Hub;

/// Redis's letters, in the order in which it prints them. Streams have no events here, but are part of `A`.
const LETTERS: &[u8] = b"g$lshzxetdKE";
const ALL: u16 = (1 << 10) - 1;

/// The setting `notify-keyspace-events`: a bit for each of [`LETTERS`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct EventClasses(u16);

impl EventClasses {
    pub(crate) fn is_on(self) -> bool {
        self.0 & ALL != 0 && self.0 & !ALL != 0
    }

    fn has(self, letter: u8) -> bool {
        bit(letter).is_some_and(|bit| self.0 & bit != 0)
    }
}

fn bit(letter: u8) -> Option<u16> {
    LETTERS.iter().position(|&known| known == letter).map(|index| 1 << index)
}

impl FromStr for EventClasses {
    type Err = String;

    fn from_str(letters: &str) -> Result<Self, String> {
        let bits =
            letters.bytes().try_fold(0, |bits, letter| Some(bits | if letter == b'A' { ALL } else { bit(letter)? }));
        bits.map(Self).ok_or("expected letters from 'Ag$lshzxetdKE', such as KEA, or no letters".into())
    }
}

impl fmt::Display for EventClasses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (prefix, rest) = if self.0 & ALL == ALL { ("A", Self(self.0 & !ALL)) } else { ("", *self) };
        f.write_str(prefix)?;
        LETTERS.iter().filter(|&&letter| rest.has(letter)).try_for_each(|&letter| f.write_char(letter.into()))
    }
}

pub(super) struct Events {
    hub: Arc<Hub>,
    classes: EventClasses,
    /// What the running command calls its changes.
    pub(super) event: &'static str,
    /// The last that was sent. A command that changes many elements of a key makes one.
    last: Option<(&'static str, KeyId)>,
}

impl Events {
    pub(super) fn new(hub: Arc<Hub>, classes: EventClasses) -> Self {
        Self { hub, classes, event: "", last: None }
    }

    pub(super) fn begin_command(&mut self) {
        self.last = None;
    }

    pub(super) fn announce(&self, kind: Option<Kind>, event: &str, key: &Key<'_>) {
        self.publish(kind.map_or(b'g', class_of), event, key);
    }

    pub(super) fn observe(&mut self, key: &Key<'_>, change: Change<'_>) {
        let (class, event) = match change {
            Change::Remove { cause: Cause::Expired, .. } => return self.publish(b'x', "expired", key),
            Change::Remove { cause: Cause::Evicted, .. } => return self.publish(b'e', "evicted", key),
            Change::RemoveElement { cause: Cause::Evicted, .. } => return self.publish(b'e', "evicted_element", key),
            Change::RemoveElement { kind, cause: Cause::Expired, .. } => match kind {
                Kind::List => (b'l', "lexpired"),
                Kind::Set => (b's', "sexpired"),
                Kind::SortedSet => (b'z', "zexpired"),
                _ => (b'h', "hexpired"),
            },
            _ if self.event.is_empty() => return,
            Change::Remove { cause: Cause::Deleted, .. } => (b'g', "del"),
            Change::Deadline { deadline_ms, .. } => (b'g', if deadline_ms.is_some() { "expire" } else { "persist" }),
            Change::Put { kind, .. }
            | Change::Patch { kind, .. }
            | Change::PutElement { kind, .. }
            | Change::RemoveElement { kind, .. } => (class_of(kind), self.event),
            Change::Remove { .. } | Change::Rename { .. } | Change::Clear { .. } => return,
            Change::Renew { .. } | Change::Retain { .. } | Change::Tag { .. } => return,
        };
        if self.last.replace((event, key.into())) != self.last {
            self.publish(class, event, key);
        }
    }

    fn publish(&self, class: u8, event: &str, key: &Key<'_>) {
        let channel = |space: &str, last: &[u8]| [format!("__{space}@{}__:", key.db).as_bytes(), last].concat();
        if self.classes.has(class) && self.classes.has(b'K') {
            self.hub.publish(&channel("keyspace", key.bytes), event.as_bytes());
        }
        if self.classes.has(class) && self.classes.has(b'E') {
            self.hub.publish(&channel("keyevent", event.as_bytes()), key.bytes);
        }
    }
}

fn class_of(kind: Kind) -> u8 {
    match kind {
        Kind::String => b'$',
        Kind::Hash => b'h',
        Kind::List => b'l',
        Kind::Set => b's',
        Kind::SortedSet => b'z',
        Kind::Bloom | Kind::CountMin | Kind::Lock => b'd',
    }
}
