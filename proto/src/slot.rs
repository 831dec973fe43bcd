//! Maps a key to its slot.

use crc::{CRC_16_XMODEM, Crc, Table};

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

/// With sixteen tables, the lookups for sixteen bytes need not wait for each other.
static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

#[inline]
fn checksum(bytes: &[u8]) -> u16 {
    CRC.checksum(bytes)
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
    use crc16::{State, XMODEM};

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
