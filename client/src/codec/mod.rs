//! How a typed value becomes the bytes that a node stores. Nothing here sends a command.

pub(crate) mod frame;
pub(crate) mod plain;

use std::fmt;

use chacha20poly1305::{KeyInit, XChaCha20Poly1305};

/// How [`get_or_load`](crate::Client::get_or_load), [`set_value`](crate::Client::set_value) and their kin store values.
///
/// [`Bytes`](crate::Bytes) are stored as they are, and any other type as JSON, so a Redis client can read them. That
/// ends where a value is compressed, cut into chunks or encrypted. Any client of this SDK undoes the first two.
///
/// ```
/// # fn example(cache: ringcache_client::Client, old_key: [u8; 32], new_key: [u8; 32]) {
/// use ringcache_client::Codec;
///
/// let secrets = cache.with_codec(Codec::new().encrypt_with(2, new_key).also_decrypt_with(1, old_key));
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Codec {
    compress_bytes: usize,
    pub(crate) chunk_bytes: usize,
    sealing_id: Option<u32>,
    ciphers: Vec<(u32, XChaCha20Poly1305)>,
}

impl Default for Codec {
    fn default() -> Self {
        Self { compress_bytes: 16 << 10, chunk_bytes: 1 << 20, sealing_id: None, ciphers: Vec::new() }
    }
}

impl Codec {
    /// The default codec.
    pub fn new() -> Self {
        Self::default()
    }

    /// Compresses a larger value with LZ4, if that saves an eighth. The default is 16 KiB, and `usize::MAX` turns
    /// compression off.
    pub fn compress_above(self, bytes: usize) -> Self {
        Self { compress_bytes: bytes, ..self }
    }

    /// Cuts a value that is still larger into chunks of this size, which spread over the cluster. A reader gets the
    /// whole value or a miss. The default is 1 MiB, and the minimum is 16 KiB.
    pub fn chunk_above(self, bytes: usize) -> Self {
        Self { chunk_bytes: bytes.max(16 << 10), ..self }
    }

    /// Encrypts values with XChaCha20-Poly1305 under this secret key, and refuses any that are not encrypted, have been
    /// altered, or were stored under another name. Each value says which `id` it needs.
    pub fn encrypt_with(self, id: u32, key: [u8; 32]) -> Self {
        Self { sealing_id: Some(id), ..self.also_decrypt_with(id, key) }
    }

    /// Reads values that were encrypted with another key. To rotate, give every process the new key this way, then
    /// encrypt with it, and drop the old one once the longest TTL has passed.
    pub fn also_decrypt_with(mut self, id: u32, key: [u8; 32]) -> Self {
        self.ciphers.retain(|(other, _)| *other != id);
        self.ciphers.push((id, XChaCha20Poly1305::new(&key.into())));
        self
    }

    fn cipher(&self, id: u32) -> Option<&XChaCha20Poly1305> {
        self.ciphers.iter().find(|(other, _)| *other == id).map(|(_, cipher)| cipher)
    }
}

/// The output leaves out the secret keys.
impl fmt::Debug for Codec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("Codec");
        fields.field("compress_above", &self.compress_bytes).field("chunk_above", &self.chunk_bytes);
        fields.field("encrypt_with", &self.sealing_id).finish_non_exhaustive()
    }
}
