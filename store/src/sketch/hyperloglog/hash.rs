//! Hashes an item to a register and a rank, exactly as Redis does.

use super::{INDEX_BITS, MAX_RANK, REGISTERS};

/// The low bits of an item's hash pick its register. Its rank is the place of the lowest one among the rest.
pub(super) fn register_and_rank(item: &[u8]) -> (usize, u8) {
    split(murmur_64a(item))
}

#[inline]
pub(super) fn split(hash: u64) -> (usize, u8) {
    (hash as usize % REGISTERS, ((hash >> INDEX_BITS).trailing_zeros() as u8 + 1).min(MAX_RANK as u8))
}

/// Computes Austin Appleby's MurmurHash64A, with Redis's seed.
fn murmur_64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let scale = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = SEED ^ scale(bytes.len() as u64);
    for word in words {
        hash = scale(hash ^ scale(fold(scale(u64::from_le_bytes(*word)))));
    }
    if !tail.is_empty() {
        hash = scale(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(scale(fold(hash)))
}
