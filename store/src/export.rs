//! Exports one key's value with its deadlines, retention and tags, in a stored format that any cluster can read.
//!
//! ```text
//! export = version:u8 (length:u32 change)*      each change has database 0 and an empty key
//! ```

use std::ops::ControlFlow;

use bytes::Buf;

use crate::codec::length_prefixed;
use crate::{Change, ChangeSink, Key, Malformed, ReplayCursor, Shard};

const VERSION: u8 = 1;

/// An export that is being built from the changes that make a value.
pub struct Export(Vec<u8>);

impl Default for Export {
    fn default() -> Self {
        Self(vec![VERSION])
    }
}

impl Export {
    pub fn push(&mut self, change: Change<'_>) {
        let start = self.0.len();
        self.0.extend([0; 4]);
        change.with_key(0, &[]).encode(&mut self.0, &mut None);
        let length = (self.0.len() - start - 4) as u32;
        self.0[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    /// Returns the changes in an export. Each is well formed, but the caller must check that they make sense together,
    /// and must stop at the first error.
    pub fn changes(bytes: &[u8]) -> Result<impl Iterator<Item = Result<Change<'_>, Malformed>> + Clone, Malformed> {
        let mut rest = bytes.strip_prefix(&[VERSION]).ok_or(Malformed("its version is unknown"))?;
        Ok(std::iter::from_fn(move || {
            let body = (!rest.is_empty()).then(|| length_prefixed(&mut rest))?;
            Some(body.and_then(|mut body| Change::decode(body.try_get_u8()?, body, &mut &[][..])))
        }))
    }
}

impl<'a> Change<'a> {
    /// Returns the same change for another key. Only the changes that make up a value are altered.
    pub fn with_key(mut self, to_db: u8, to: &'a [u8]) -> Self {
        if let Self::Put { db, key, .. }
        | Self::PutElement { db, key, .. }
        | Self::Stream { db, key, .. }
        | Self::Deadline { db, key, .. }
        | Self::Retain { db, key, .. }
        | Self::Tag { db, key, .. } = &mut self
        {
            (*db, *key) = (to_db, to);
        }
        self
    }
}

impl<S: ChangeSink> Shard<S> {
    /// Exports the key's value, even if it has expired. It stops, with a part of the export, once `has_room` refuses the
    /// size so far.
    pub fn export(&self, key: &Key<'_>, has_room: impl Fn(usize) -> bool) -> Option<Export> {
        let mut export = Export::default();
        self.replay((key.slot, key.db), self.peek(key)?, ReplayCursor::default(), |change| {
            export.push(change);
            if has_room(export.0.len()) { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        Some(export)
    }
}
