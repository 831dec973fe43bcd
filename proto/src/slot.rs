use std::array::from_fn;
use std::sync::LazyLock;

use crc16::{State, XMODEM};

/// How many slots the keyspace has.
pub const SLOT_COUNT: u16 = 16384;

/// The slot of a key, as in Redis Cluster: CRC16 of its `{tag}` if it has a non-empty one, else of the whole key.
///
/// ```
/// use ringcache_proto::slot_of;
/// assert_eq!(slot_of(b"{user:42}:cart"), slot_of(b"user:42"));
/// ```
#[inline]
pub fn slot_of(key: &[u8]) -> u16 {
    checksum(hash_tag(key).unwrap_or(key)) % SLOT_COUNT
}

/// The checksum of each byte, followed by so many zeros.
static TABLES: LazyLock<[[u16; 256]; 8]> = LazyLock::new(|| {
    from_fn(|zeros| from_fn(|byte| State::<XMODEM>::calculate(&[byte as u8, 0, 0, 0, 0, 0, 0, 0][..=zeros])))
});

/// A CRC is linear, so the lookups for eight bytes need not wait for each other.
#[inline]
fn checksum(bytes: &[u8]) -> u16 {
    let (tables, (words, tail)) = (&*TABLES, bytes.as_chunks::<8>());
    let crc = words.iter().fold(0, |crc: u16, word| {
        let word = (u64::from_be_bytes(*word) ^ u64::from(crc) << 48).to_le_bytes();
        tables.iter().zip(word).fold(0, |sum, (table, byte)| sum ^ table[usize::from(byte)])
    });
    tail.iter().fold(crc, |crc, &byte| crc << 8 ^ tables[0][usize::from(byte ^ (crc >> 8) as u8)])
}

#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    // Most keys have none, and a search that cannot stop early is done many bytes at a time.
    key.iter().fold(false, |found, &byte| found | (byte == b'{')).then_some(())?;
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &rest[..rest.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_match_redis_cluster() {
        assert_eq!(slot_of(b"123456789"), 0x31C3);
        assert_eq!(slot_of(b"foo"), 12182);
        assert_eq!(slot_of(b""), 0);
    }

    #[test]
    fn the_checksum_is_xmodem_at_every_length() {
        let bytes: Vec<u8> = (0..300u32).map(|at| (at * at * 31 + 7) as u8).collect();
        (0..bytes.len())
            .for_each(|start| assert_eq!(checksum(&bytes[start..]), State::<XMODEM>::calculate(&bytes[start..])));
    }

    #[test]
    fn only_the_first_tag_counts_and_only_if_it_is_not_empty() {
        assert_eq!(hash_tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{c}"), None);
        assert_eq!(hash_tag(b"a}b{c"), None);
    }
}
