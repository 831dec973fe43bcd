//! HyperLogLog's dense encoding, which has six bits for each register, lowest bit first.

use super::{Draft, HEADER_BYTES, Histogram, REGISTERS, Registers, estimate};

const BITS: usize = 6;
const MASK: u8 = (1 << BITS) - 1;
pub(super) const BYTES: usize = REGISTERS * BITS / 8;

/// Raises a register to at least this rank, and returns whether it was lower. The draft includes the header.
pub(super) fn raise(value: &mut Draft<'_>, index: usize, rank: u8) -> bool {
    let (at, shift) = (HEADER_BYTES + index * BITS / 8, index * BITS % 8);
    let window = u16::from_le_bytes(value.read(at));
    let rise = rank.saturating_sub((window >> shift) as u8 & MASK);
    if rise > 0 {
        value.write(at, &(window + (u16::from(rise) << shift)).to_le_bytes()[..(shift + BITS).div_ceil(8)]);
    }
    rise > 0
}

pub(super) fn histogram(body: &[u8]) -> Histogram {
    estimate::histogram(groups(body))
}

pub(super) fn merge_into(body: &[u8], registers: &mut Registers) {
    // Unpacking first lets the comparison run on whole vectors.
    let mut ranks: Registers = [0; REGISTERS];
    ranks.as_chunks_mut().0.iter_mut().zip(groups(body)).for_each(|(ranks, group)| *ranks = group);
    registers.iter_mut().zip(&ranks).for_each(|(register, &rank)| *register = rank.max(*register));
}

pub(super) fn encode(registers: &Registers) -> Vec<u8> {
    let mut body = vec![0; BYTES];
    for (bytes, group) in body.as_chunks_mut::<BITS>().0.iter_mut().zip(registers.as_chunks::<8>().0) {
        let word = group.iter().rfold(0, |word, &rank| word << BITS | u64::from(rank));
        bytes.copy_from_slice(&word.to_le_bytes()[..BITS]);
    }
    body
}

/// Returns the registers in groups of eight, each from six bytes.
#[inline]
fn groups(body: &[u8]) -> impl Iterator<Item = [u8; 8]> {
    body.as_chunks::<BITS>().0.iter().map(|bytes| {
        let mut word = [0; 8];
        word[..BITS].copy_from_slice(bytes);
        let word = u64::from_le_bytes(word);
        std::array::from_fn(|index| (word >> (index * BITS)) as u8 & MASK)
    })
}
