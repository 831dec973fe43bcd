//! The words of a command, and what the client must know to send it.

mod wait;

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use ringcache_proto::slot_of;

use self::wait::Unit;
pub(crate) use self::wait::Wait;

/// A command being put together, with what the client needs to route and retry it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Args {
    pub(crate) words: Vec<Bytes>,
    /// The slot of its keys, if it has any.
    pub(crate) slot: Option<u16>,
    /// Whether it changes nothing, so that running it twice is harmless.
    pub(crate) is_read: bool,
    /// Overrides the client on whether a follower may answer a read.
    pub(crate) from_follower: Option<bool>,
    /// Whether the node is to tell of the next change to its keys.
    pub(crate) track: bool,
    /// Whether it was given an empty batch of elements, which a node would refuse.
    pub(crate) is_empty_batch: bool,
    /// How long it blocks, if it does.
    pub(crate) wait: Option<Wait>,
    /// Whether a wait that loses its node fails at once, rather than start again after a failover.
    pub(crate) reports_cut_off: bool,
}

impl Args {
    pub(crate) fn read(name: &'static str) -> Self {
        Self { is_read: true, ..Self::write(name) }
    }

    /// It changes no value and can be run twice, but only on the primary.
    pub(crate) fn repeatable(name: &'static str) -> Self {
        Self { from_follower: Some(false), ..Self::read(name) }
    }

    pub(crate) fn write(name: &'static str) -> Self {
        Self { words: Vec::with_capacity(4), ..Self::default() }.word(name)
    }

    pub(crate) fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.slot.get_or_insert_with(|| slot_of(key.as_ref()));
        self.data(key)
    }

    pub(crate) fn keys(self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        keys.into_iter().fold(self, Self::key)
    }

    pub(crate) fn data(mut self, data: impl AsRef<[u8]>) -> Self {
        self.words.push(Bytes::copy_from_slice(data.as_ref()));
        self
    }

    pub(crate) fn word(mut self, word: &'static str) -> Self {
        self.words.push(word.into());
        self
    }

    pub(crate) fn number(mut self, number: impl Display) -> Self {
        self.words.push(number.to_string().into());
        self
    }

    pub(crate) fn millis(self, time: Duration) -> Self {
        self.number(time.as_nanos().div_ceil(1_000_000))
    }

    pub(crate) fn tags(self, tags: &[Bytes]) -> Self {
        tags.iter().fold(self, |args, tag| args.word("TAG").data(tag))
    }

    /// Adds a number of elements. One that is too large for a node becomes one that is merely more than there are.
    pub(crate) fn count(self, count: u64) -> Self {
        self.number(count.min(u32::MAX.into()))
    }

    /// Adds the timeout of a blocking command.
    pub(crate) fn wait(mut self, time: Duration) -> Self {
        self.wait = Some(Wait::append(&mut self.words, time, Unit::Seconds));
        self
    }

    /// Adds the option with which a read of streams waits.
    pub(crate) fn block(self, time: Duration) -> Self {
        let mut args = self.word("BLOCK");
        args.wait = Some(Wait::append(&mut args.words, time, Unit::Milliseconds));
        args
    }

    pub(crate) fn reporting_cut_off(self) -> Self {
        Self { reports_cut_off: true, ..self }
    }

    /// Adds the words of each item.
    pub(crate) fn batch<T>(self, items: impl IntoIterator<Item = T>, add: impl FnMut(Self, T) -> Self) -> Self {
        let before = self.words.len();
        let args = items.into_iter().fold(self, add);
        Self { is_empty_batch: args.words.len() == before, ..args }
    }

    /// Adds the number of items, and then the words of each.
    pub(crate) fn counted<T>(self, items: impl IntoIterator<Item = T>, add: impl FnMut(Self, T) -> Self) -> Self {
        let items: Vec<T> = items.into_iter().collect();
        self.number(items.len()).batch(items, add)
    }
}
