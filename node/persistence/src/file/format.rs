//! The header of a file, and the head of a block.

use bytes::Buf;
use ringcache_cluster::Level;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const MAGIC: [u8; 8] = *b"ringkeys";
pub(super) const HEADER_BYTES: usize = 48;
pub(super) const HEAD_BYTES: usize = 24;
pub(super) const INDEX_LANE: u32 = u32::MAX - 1;
pub(super) const SEAL_LANE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// The file's version is the level that the cluster had when the file was made.
    pub(crate) level: Level,
    pub(crate) node_id: u64,
    pub(crate) generation: u64,
    pub(crate) hash_seed: u64,
}

/// What precedes the records of a block.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub(super) length: u32,
    pub(super) lane: u32,
    pub(super) records_check: u64,
}

impl Header {
    pub(crate) fn encode(self) -> Vec<u8> {
        let words = [u64::from_le_bytes(MAGIC), self.level.0.into(), self.node_id, self.generation, self.hash_seed];
        let bytes: Vec<u8> = words.into_iter().flat_map(u64::to_le_bytes).collect();
        [&bytes[..], &xxh3_64(&bytes).to_le_bytes()].concat()
    }

    /// Returns `None` if the bytes are no header, and an error if they are that of a later release. No block can be
    /// checked without the header, so one wrong byte in it is put right, by trying every byte at every place.
    pub(super) fn decode(bytes: [u8; HEADER_BYTES]) -> Option<Result<Self, String>> {
        let with =
            |place: usize, byte: u8| std::array::from_fn(|index| if index == place { byte } else { bytes[index] });
        let guesses = (0..HEADER_BYTES).flat_map(|place| (0..=u8::MAX).map(move |byte| with(place, byte)));
        let sound: [u8; HEADER_BYTES] = std::iter::once(bytes).chain(guesses).find(|bytes| {
            let (body, check) = bytes.split_at(HEADER_BYTES - 8);
            body.starts_with(&MAGIC) && check == xxh3_64(body).to_le_bytes()
        })?;
        let mut words = &sound[MAGIC.len()..];
        let [version, node_id, generation, hash_seed] = [(); 4].map(|()| words.get_u64_le());
        Some(Level::of_format(version).map(|level| Self { level, node_id, generation, hash_seed }))
    }

    pub(super) fn has_indexes(self) -> bool {
        self.level >= Level::SECOND
    }

    pub(super) fn encode_head(self, head: Head, offset: u64) -> Vec<u8> {
        let mut bytes =
            [&head.length.to_le_bytes()[..], &head.lane.to_le_bytes(), &head.records_check.to_le_bytes()].concat();
        bytes.extend(self.head_check(&bytes, offset));
        bytes
    }

    /// Returns `None` unless these bytes were written as a head at this offset of this file.
    pub(super) fn decode_head(self, bytes: &[u8], offset: u64) -> Option<Head> {
        let (mut fields, check) = bytes.split_at(HEAD_BYTES - 8);
        (check == self.head_check(fields, offset)).then(|| Head {
            length: fields.get_u32_le(),
            lane: fields.get_u32_le(),
            records_check: fields.get_u64_le(),
        })
    }

    fn head_check(self, fields: &[u8], offset: u64) -> [u8; 8] {
        xxh3_64_with_seed(fields, self.hash_seed ^ self.generation.rotate_left(48) ^ offset).to_le_bytes()
    }
}
