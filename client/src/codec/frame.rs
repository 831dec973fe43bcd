//! The stored form of a value. Integers are little-endian.
//!
//! ```text
//! stored   = plain | frame                   a plain value that starts with the magic is put in a frame
//! frame    = magic version:u8 flags:u8 body
//! magic    = FF 'r' 'c'                      which is not UTF-8
//! body     = sealed | payload | manifest
//! sealed   = key_id:u32 nonce:24 ciphertext  of the payload; it also covers all before it, and the key's name
//! payload  = plain | length:u32 lz4_block
//! manifest = id:u128 chunk_count:u32
//! ```

use bytes::{Buf, BufMut, Bytes};
use chacha20poly1305::aead::{Aead, Payload};

use super::Codec;
use super::plain::Plain;
use crate::{Error, Result};

pub(crate) const MAX_VALUE_BYTES: usize = 1 << 30;

const MAGIC: [u8; 3] = *b"\xffrc";
const VERSION: u8 = 1;
const HEADER_BYTES: usize = MAGIC.len() + 2;
const NONCE_BYTES: usize = 24;
const SEAL_BYTES: usize = size_of::<u32>() + NONCE_BYTES;
/// LZ4 cannot do better than this.
const MAX_RATIO: usize = 255;

const NOT_FOUND: u8 = 1;
const COMPRESSED: u8 = 1 << 1;
const SEALED: u8 = 1 << 2;
const MANIFEST: u8 = 1 << 3;

#[derive(Clone, Copy)]
pub(crate) struct Manifest {
    pub(crate) id: u128,
    pub(crate) chunk_count: u32,
}

impl Manifest {
    pub(crate) fn encode(self) -> Bytes {
        [&header(MANIFEST)[..], &self.id.to_le_bytes(), &self.chunk_count.to_le_bytes()].concat().into()
    }
}

pub(crate) fn manifest(stored: &[u8]) -> Option<Manifest> {
    let mut body = stored.strip_prefix(&header(MANIFEST))?;
    Some(Manifest { id: body.try_get_u128_le().ok()?, chunk_count: body.try_get_u32_le().ok()? })
}

pub(crate) fn encode(codec: &Codec, key: &[u8], plain: &Plain) -> Result<Bytes> {
    let (mut payload, mut flags) = plain.0.clone().map_or((Bytes::new(), NOT_FOUND), |bytes| (bytes, 0));
    if payload.len() > MAX_VALUE_BYTES {
        return Err(Error::Encoding("a value is over the limit of 1 GiB".into()));
    }
    if payload.len() > codec.compress_bytes
        && let compressed = lz4_flex::block::compress_prepend_size(&payload)
        && compressed.len() <= payload.len() / 8 * 7
    {
        (payload, flags) = (compressed.into(), COMPRESSED);
    }
    let Some((id, cipher)) = codec.sealing_id.and_then(|id| Some((id, codec.cipher(id)?))) else {
        let is_plain = flags == 0 && !payload.starts_with(&MAGIC);
        return Ok(if is_plain { payload } else { [&header(flags)[..], &payload].concat().into() });
    };
    let (mut frame, nonce) = (header(flags | SEALED).to_vec(), rand::random::<[u8; NONCE_BYTES]>());
    frame.put_u32_le(id);
    frame.extend(nonce);
    let sealed = cipher.encrypt(&nonce.into(), Payload { msg: &payload, aad: &[&frame, key].concat() });
    frame.extend(sealed.map_err(|_| Error::Encoding("the value could not be encrypted".into()))?);
    Ok(frame.into())
}

pub(crate) fn decode(codec: &Codec, key: &[u8], stored: Bytes) -> Result<Plain> {
    let (flags, mut payload) = match stored.strip_prefix(&MAGIC) {
        None => (0, stored.clone()),
        Some(&[VERSION, flags @ ..MANIFEST, ..]) => (flags, stored.slice(HEADER_BYTES..)),
        Some(_) => return Err(unreadable("is damaged, or in a later format")),
    };
    if flags & SEALED != 0 {
        payload = open(codec, key, &stored)?.into();
    } else if codec.sealing_id.is_some() {
        return Err(unreadable("is not encrypted"));
    }
    if flags & COMPRESSED != 0 {
        let (len, block) = lz4_flex::block::uncompressed_size(&payload).map_err(|_| unreadable("is damaged"))?;
        let is_possible = len <= MAX_VALUE_BYTES.min(block.len().saturating_mul(MAX_RATIO));
        let bytes = is_possible.then(|| lz4_flex::block::decompress(block, len).ok()).flatten();
        payload = bytes.filter(|bytes| bytes.len() == len).ok_or_else(|| unreadable("is damaged"))?.into();
    }
    Ok(Plain((flags & NOT_FOUND == 0).then_some(payload)))
}

fn open(codec: &Codec, key: &[u8], frame: &[u8]) -> Result<Vec<u8>> {
    let (clear, sealed) = frame.split_at_checked(HEADER_BYTES + SEAL_BYTES).ok_or_else(|| unreadable("is damaged"))?;
    let (mut seal, mut nonce) = (&clear[HEADER_BYTES..], [0; NONCE_BYTES]);
    let id = seal.get_u32_le();
    seal.copy_to_slice(&mut nonce);
    let cipher = codec.cipher(id).ok_or_else(|| unreadable(&format!("needs key {id}, which this codec lacks")))?;
    let opened = cipher.decrypt(&nonce.into(), Payload { msg: sealed, aad: &[clear, key].concat() });
    opened.map_err(|_| unreadable("has been altered, or was encrypted with another key or for another name"))
}

fn header(flags: u8) -> [u8; HEADER_BYTES] {
    [MAGIC[0], MAGIC[1], MAGIC[2], VERSION, flags]
}

fn unreadable(why: &str) -> Error {
    Error::Encoding(format!("the stored value {why}"))
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn sealing() -> Codec {
        Codec::new().compress_above(64).encrypt_with(1, [7; 32])
    }

    fn any_plain(rng: &mut StdRng) -> Plain {
        let start = [&b""[..], &MAGIC, &header(MANIFEST)].choose(rng).unwrap().to_vec();
        let highest = *[1, 255].choose(rng).unwrap();
        let rest: Vec<u8> = (0..rng.random_range(0..400)).map(|_| rng.random_range(0..=highest)).collect();
        Plain(rng.random_bool(0.9).then(|| [start, rest].concat().into()))
    }

    #[test]
    fn any_value_comes_back_and_is_never_taken_for_a_manifest() {
        let mut rng = StdRng::seed_from_u64(1);
        for codec in [Codec::new(), Codec::new().compress_above(64), sealing()] {
            for plain in (0..500).map(|_| any_plain(&mut rng)) {
                let stored = encode(&codec, b"key", &plain).unwrap();
                assert!(manifest(&stored).is_none());
                assert_eq!(decode(&codec, b"key", stored), Ok(plain));
            }
        }
    }

    #[test]
    fn damage_is_refused_when_sealed_and_never_panics() {
        let mut rng = StdRng::seed_from_u64(2);
        for codec in [sealing(), Codec::new().compress_above(64)] {
            for _ in 0..2000 {
                let mut stored = encode(&codec, b"key", &any_plain(&mut rng)).unwrap().to_vec();
                match stored.choose_mut(&mut rng) {
                    Some(byte) if rng.random() => *byte ^= rng.random_range(1..=255),
                    _ => stored.truncate(rng.random_range(0..stored.len().max(1))),
                }
                assert!(decode(&codec, b"key", stored.into()).is_err() || codec.sealing_id.is_none());
            }
        }
    }

    #[test]
    fn the_format_is_as_documented() {
        let stored = |plain| encode(&Codec::new(), b"key", &Plain(plain)).unwrap();
        assert_eq!(stored(Some("text".into())), "text");
        assert_eq!(stored(None), &b"\xffrc\x01\x01"[..]);
        assert_eq!(stored(Some(Bytes::from_static(b"\xffrc"))), &b"\xffrc\x01\x00\xffrc"[..]);
        assert!(stored(Some(vec![0; 1 << 16].into())).starts_with(b"\xffrc\x01\x02\0\0\x01\0"));
    }
}
