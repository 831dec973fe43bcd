//! Values that prove which key they belong to.
//!
//! A value depends on its key and on its own length, and on nothing else. So one that was stored at another size, by an
//! earlier line or run, is still right, while one that was cut, mixed up or damaged is not.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Anything shorter could be right by chance.
const MIN_BYTES: usize = 8;
/// Odd, so that no two words of a value are equal.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

pub(super) fn derive(key: &[u8], size: usize) -> Vec<u8> {
    let mut value = vec![0; size.max(MIN_BYTES)];
    let mut word = xxh3_64_with_seed(key, value.len() as u64);
    let (words, tail) = value.as_chunks_mut();
    for bytes in words {
        *bytes = word.to_le_bytes();
        word = word.wrapping_add(STEP);
    }
    tail.copy_from_slice(&word.to_le_bytes()[..tail.len()]);
    value
}

pub(super) fn is_right(key: &[u8], value: &[u8]) -> bool {
    value == derive(key, value.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_any_size_is_right_for_its_key_alone() {
        for size in 0..100 {
            let value = derive(b"a", size);
            assert_eq!(value.len(), size.max(MIN_BYTES));
            assert!(is_right(b"a", &value) && !is_right(b"b", &value), "{size}");
        }
    }

    #[test]
    fn every_cut_and_every_changed_byte_shows() {
        let value = derive(b"a", 100);
        for index in 0..value.len() {
            let mut changed = value.clone();
            changed[index] ^= 1;
            assert!(!is_right(b"a", &changed) && !is_right(b"a", &value[..index]), "{index}");
        }
    }
}
