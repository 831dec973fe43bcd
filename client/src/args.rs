use std::fmt::Display;

use bytes::Bytes;
use ringcache_proto::slot_of;

/// A command being put together, with what the client needs to route and retry it.
#[derive(Debug)]
pub(crate) struct Args {
    pub(crate) words: Vec<Bytes>,
    /// The slot of its keys, if it has any.
    pub(crate) slot: Option<u16>,
    /// Whether it changes nothing, so that running it twice is harmless.
    pub(crate) is_read: bool,
}

impl Args {
    pub(crate) fn read(name: &'static str) -> Self {
        Self { is_read: true, ..Self::write(name) }
    }

    pub(crate) fn write(name: &'static str) -> Self {
        Self { words: Vec::with_capacity(4), slot: None, is_read: false }.word(name)
    }

    pub(crate) fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.slot.get_or_insert_with(|| slot_of(key.as_ref()));
        self.data(key)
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
}
